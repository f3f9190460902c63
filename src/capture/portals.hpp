// What cursors carry from one statement or scope to another, out of the executor's sight.
#pragma once

#include "capture/scope.hpp"

namespace cachematic::capture {

// A held cursor gives its rows from a store, and no hook sees PL/pgSQL or the protocol fetch them. These two are for a
// scope's beginning and its end, and refuse it if it used a store that was filled before it.
void watch_stored_rows(Scope& scope);
void check_stored_rows(const Scope& scope);

// Whether a cursor that the client's present statement opened is still open. What it holds is in no result.
bool left_a_cursor_open();

}  // namespace cachematic::capture
