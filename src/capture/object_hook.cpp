#include "capture/object_hook.hpp"

#include "capture/annotation.hpp"
#include "capture/notices.hpp"

extern "C" {
#include <access/genam.h>
#include <access/htup_details.h>
#include <access/table.h>
#include <catalog/namespace.h>
#include <catalog/objectaccess.h>
#include <catalog/pg_amproc.h>
#include <catalog/pg_attrdef.h>
#include <catalog/pg_authid.h>
#include <catalog/pg_cast.h>
#include <catalog/pg_collation.h>
#include <catalog/pg_constraint.h>
#include <catalog/pg_conversion.h>
#include <catalog/pg_database.h>
#include <catalog/pg_db_role_setting.h>
#include <catalog/pg_default_acl.h>
#include <catalog/pg_depend.h>
#include <catalog/pg_event_trigger.h>
#include <catalog/pg_extension.h>
#include <catalog/pg_foreign_data_wrapper.h>
#include <catalog/pg_foreign_server.h>
#include <catalog/pg_foreign_table.h>
#include <catalog/pg_index.h>
#include <catalog/pg_inherits.h>
#include <catalog/pg_largeobject.h>
#include <catalog/pg_namespace.h>
#include <catalog/pg_operator.h>
#include <catalog/pg_policy.h>
#include <catalog/pg_proc.h>
#include <catalog/pg_publication.h>
#include <catalog/pg_publication_namespace.h>
#include <catalog/pg_publication_rel.h>
#include <catalog/pg_rewrite.h>
#include <catalog/pg_statistic_ext.h>
#include <catalog/pg_subscription.h>
#include <catalog/pg_tablespace.h>
#include <catalog/pg_trigger.h>
#include <catalog/pg_ts_config.h>
#include <catalog/pg_ts_dict.h>
#include <catalog/pg_ts_parser.h>
#include <catalog/pg_type.h>
#include <catalog/pg_user_mapping.h>
#include <utils/fmgroids.h>
#include <utils/lsyscache.h>
#include <utils/rel.h>
#include <utils/syscache.h>
}

namespace cachematic::capture {

namespace {

using protocol::Object;
using protocol::token;

// No watched read depends on an object of these kinds. Any kind that is neither here nor handled below flushes.
constexpr std::array<Oid, 17> kHarmless{AttrDefaultRelationId,
                                        DefaultAclRelationId,
                                        EventTriggerRelationId,
                                        ForeignDataWrapperRelationId,
                                        ForeignServerRelationId,
                                        ForeignTableRelationId,
                                        IndexRelationId,
                                        LargeObjectRelationId,
                                        PublicationRelationId,
                                        PublicationRelRelationId,
                                        PublicationNamespaceRelationId,
                                        StatisticExtRelationId,
                                        SubscriptionRelationId,
                                        TableSpaceRelationId,
                                        TriggerRelationId,
                                        UserMappingRelationId,
                                        ExtensionRelationId};

object_access_hook_type next_hook = nullptr;
bool in_housekeeping = false;

void notice(protocol::Token changed) {
  notice_token(changed, MyDatabaseId);
}

void notice_name(Object kind, Oid schema, const NameData& name) {
  notice(protocol::name_token(kind, token_of_schema(schema), NameStr(name)));
}

template <class Row>
const Row* cached_row(int cache, Oid object) {
  HeapTuple tuple = SearchSysCacheCopy1(cache, ObjectIdGetDatum(object));
  return HeapTupleIsValid(tuple) ? reinterpret_cast<const Row*>(GETSTRUCT(tuple)) : nullptr;
}

// An object reference in the row that a catalog's index finds for `object`.
Oid referenced(Oid catalog, Oid index, Oid object, AttrNumber column) {
  Relation table = table_open(catalog, AccessShareLock);
  ScanKeyData key;
  ScanKeyInit(&key, 1, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(object));
  SysScanDesc scan = systable_beginscan(table, index, true, nullptr, 1, &key);
  HeapTuple tuple = systable_getnext(scan);
  bool null = false;
  const Oid found = HeapTupleIsValid(tuple)
                        ? DatumGetObjectId(heap_getattr(tuple, column, RelationGetDescr(table), &null))
                        : InvalidOid;
  systable_endscan(scan);
  table_close(table, AccessShareLock);
  return found;
}

// Whether an object in one of these catalogs depends on this one.
bool has_dependant(Oid catalog, Oid object, std::initializer_list<Oid> catalogs) {
  Relation table = table_open(DependRelationId, AccessShareLock);
  std::array<ScanKeyData, 2> keys;
  ScanKeyInit(keys.data(), Anum_pg_depend_refclassid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(catalog));
  ScanKeyInit(&keys[1], Anum_pg_depend_refobjid, BTEqualStrategyNumber, F_OIDEQ, ObjectIdGetDatum(object));
  SysScanDesc scan = systable_beginscan(table, DependReferenceIndexId, true, nullptr, keys.size(), keys.data());
  bool found = false;
  while (!found) {
    HeapTuple tuple = systable_getnext(scan);
    if (!HeapTupleIsValid(tuple)) break;
    found = std::ranges::find(catalogs, reinterpret_cast<Form_pg_depend>(GETSTRUCT(tuple))->classid) != catalogs.end();
  }
  systable_endscan(scan);
  table_close(table, AccessShareLock);
  return found;
}

// Each of these reports the object as it is now, under its present name; and nothing if it is gone or temporary.

void relation_changed(Oid /*catalog*/, Oid object) {
  const auto row = cached_row<FormData_pg_class>(RELOID, object);
  if (!row || row->relpersistence == RELPERSISTENCE_TEMP) return;
  notice(token(Object::kRelation, object));
  notice_name(Object::kRelationName, row->relnamespace, row->relname);
  if (row->relkind == RELKIND_COMPOSITE_TYPE) notice(protocol::kAnyTypeChange);
}

// A function's body may name the relation's row type, or take a column's type with %TYPE.
void column_changed(Oid /*catalog*/, Oid object) {
  const auto row = cached_row<FormData_pg_class>(RELOID, object);
  if (row && row->relpersistence != RELPERSISTENCE_TEMP && OidIsValid(row->reltype)) notice(protocol::kAnyTypeChange);
}

void type_created(Oid /*catalog*/, Oid object) {
  const auto row = cached_row<FormData_pg_type>(TYPEOID, object);
  if (!row || isAnyTempNamespace(row->typnamespace)) return;
  notice_name(Object::kRelationName, row->typnamespace, row->typname);
  // Not for the types that come with each table.
  if (!OidIsValid(row->typrelid) && !OidIsValid(row->typelem)) notice(protocol::kAnyTypeChange);
}

void type_changed(Oid catalog, Oid object) {
  const auto row = cached_row<FormData_pg_type>(TYPEOID, object);
  if (!row || isAnyTempNamespace(row->typnamespace)) return;
  type_created(catalog, object);
  notice(token(Object::kType, object));
  notice(protocol::kAnyTypeChange);
}

void function_changed(Oid /*catalog*/, Oid object) {
  const auto row = cached_row<FormData_pg_proc>(PROCOID, object);
  if (!row) return;
  notice(token_of_function(object));
  if (isAnyTempNamespace(row->pronamespace)) return;
  notice_name(Object::kFunctionName, row->pronamespace, row->proname);
  notice(protocol::kAnyNewFunction);
  // The server calls these by itself, as it sorts, hashes, compares arrays or converts, and no hook sees that.
  if (has_dependant(ProcedureRelationId, object,
                    {AccessMethodProcedureRelationId, CastRelationId, OperatorRelationId, TypeRelationId})) {
    notice_flush(MyDatabaseId);
  }
}

void schema_created(Oid /*catalog*/, Oid object) {
  if (!isAnyTempNamespace(object)) notice(protocol::kAnyDdl);
}

void schema_changed(Oid /*catalog*/, Oid object) {
  if (isAnyTempNamespace(object)) return;
  notice(token_of_schema(object));
  // A function's body may name what is in it, in an expression that was folded away.
  notice(protocol::kAnyTypeChange);
  // A read has no token for these, and so none for their schema.
  if (has_dependant(NamespaceRelationId, object,
                    {CollationRelationId, ConversionRelationId, OperatorRelationId, TSConfigRelationId,
                     TSDictionaryRelationId, TSParserRelationId})) {
    notice_flush(MyDatabaseId);
  }
}

// A constraint, policy or rule is part of its table or domain.
void part_changed(Oid catalog, Oid object) {
  if (catalog == PolicyRelationId) {
    relation_changed(0, referenced(catalog, PolicyOidIndexId, object, Anum_pg_policy_polrelid));
  } else if (catalog == RewriteRelationId) {
    relation_changed(0, referenced(catalog, RewriteOidIndexId, object, Anum_pg_rewrite_ev_class));
  } else if (const auto row = cached_row<FormData_pg_constraint>(CONSTROID, object)) {
    relation_changed(0, row->conrelid);
    type_changed(0, row->contypid);
  }
}

void relation_dropped(Oid object) {
  relation_changed(0, object);
  // A plan may have relied on a unique index to leave out a join, or may have recorded rows by its key.
  const auto index = cached_row<FormData_pg_index>(INDEXRELID, object);
  if (index && index->indisunique) relation_changed(0, index->indrelid);
  // Its keys now go to the default partition, which a plan may have pruned.
  if (!index && get_rel_relispartition(object)) {
    relation_changed(0, referenced(InheritsRelationId, InheritsRelidSeqnoIndexId, object, Anum_pg_inherits_inhparent));
  }
}

// A dropped object can be looked up only now, and a new or altered one only later.
void report(ObjectAccessType access, void (*changed)(Oid, Oid), Oid catalog, Oid object) {
  if (access == OAT_DROP) return changed(catalog, object);
  notice_later(changed, catalog, object);
}

void on_settings(Oid database, Oid role) {
  // Sessions to come may have another search path or time zone.
  if (OidIsValid(role)) return notice_role(role);
  notice_flush(database);
}

void on_change(ObjectAccessType access, Oid catalog, Oid object, Oid other) {
  switch (catalog) {
    case RelationRelationId:
      return access == OAT_DROP ? relation_dropped(object) : notice_relation(object);
    case InheritsRelationId:
      notice_relation(object);
      notice_relation(other);
      return;
    case TypeRelationId:
      return report(access, access == OAT_POST_CREATE ? type_created : type_changed, catalog, object);
    case ProcedureRelationId:
      return report(access, function_changed, catalog, object);
    case ConstraintRelationId:
    case PolicyRelationId:
    case RewriteRelationId:
      return report(access, part_changed, catalog, object);
    case NamespaceRelationId:
      // A new schema is empty, but may be the current one. A renamed one is reported under both names.
      if (access == OAT_POST_CREATE) notice_later(schema_created, catalog, object);
      if (access != OAT_POST_CREATE) schema_changed(catalog, object);
      if (access == OAT_POST_ALTER) notice_later(schema_changed, catalog, object);
      return;
    case AuthIdRelationId:
      if (access == OAT_POST_CREATE) return note_unannounced_ddl();
      notice_role(object);
      notice_lost_membership();
      return;
    case DatabaseRelationId:
      // The owner is a member of pg_database_owner. A copy of a database may have the extension.
      if (access == OAT_POST_ALTER) notice_flush(object);
      if (access != OAT_DROP) notice_extension(object);
      return;
    case DbRoleSettingRelationId:
      return on_settings(object, other);
    default:
      if (std::ranges::find(kHarmless, catalog) == kHarmless.end()) notice_flush(MyDatabaseId);
  }
}

void on_access(ObjectAccessType access, Oid catalog, Oid object, int part, void* argument) {
  if (next_hook != nullptr) next_hook(access, catalog, object, part, argument);
  if (access == OAT_FUNCTION_EXECUTE) return note_function_run(object);
  if (access != OAT_POST_CREATE && access != OAT_POST_ALTER && access != OAT_DROP) return;

  if (catalog == ExtensionRelationId) notice_extension(MyDatabaseId);
  if (!in_housekeeping) {
    const auto* altered = access == OAT_POST_ALTER ? static_cast<ObjectAccessPostAlter*>(argument) : nullptr;
    on_change(access, catalog, object, altered != nullptr ? altered->auxiliary_id : InvalidOid);
    if (catalog == RelationRelationId && part != 0) notice_later(column_changed, catalog, object);
  } else if (catalog == RelationRelationId && access == OAT_POST_ALTER) {
    notice(token(Object::kStorage, object));
  }
}

}  // namespace

void install_object_hook() {
  next_hook = std::exchange(object_access_hook, on_access);
}

bool set_housekeeping(bool housekeeping) {
  return std::exchange(in_housekeeping, housekeeping);
}

void notice_relation(Oid relation) {
  if (OidIsValid(relation)) notice_later(relation_changed, RelationRelationId, relation);
}

void notice_schema(Oid schema) {
  if (OidIsValid(schema)) schema_changed(NamespaceRelationId, schema);
}

void notice_lost_membership() {
  notice_token(token_of_lost_membership(), protocol::kEveryDatabase);
}

void notice_role(Oid role) {
  notice_token(token(Object::kRole, role), protocol::kEveryDatabase);
}

}  // namespace cachematic::capture
