-- Run on the copy that sqlsmith learns from, and nowhere else. Hides the functions and operators that it cannot call
-- correctly, which would otherwise make half of its statements fail before they are planned.
CREATE TEMP TABLE awkward AS
SELECT oid FROM pg_type
WHERE typname IN ('anyrange', 'anymultirange', 'anycompatiblerange', 'anycompatiblemultirange', 'anyenum', 'point');

DELETE FROM pg_operator WHERE oprleft IN (TABLE awkward) OR oprright IN (TABLE awkward);
DELETE FROM pg_proc
WHERE proargtypes::oid[] || prorettype && ARRAY(TABLE awkward) OR NOT has_function_privilege('smith', oid, 'EXECUTE');

-- With these a statement can end its own session.
DELETE FROM pg_proc WHERE proname IN ('pg_terminate_backend', 'pg_cancel_backend');
