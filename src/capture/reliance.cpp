#include "capture/reliance.hpp"

#include "capture/annotation.hpp"
#include "capture/notices.hpp"
#include "pg/functions.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/xact.h>
#include <catalog/catalog.h>
#include <catalog/namespace.h>
#include <catalog/partition.h>
#include <catalog/pg_am.h>
#include <catalog/pg_auth_members.h>
#include <catalog/pg_type.h>
#include <nodes/execnodes.h>
#include <optimizer/cost.h>
#include <storage/lock.h>
#include <utils/catcache.h>
#include <utils/lsyscache.h>
#include <utils/rel.h>
#include <utils/syscache.h>
#include <utils/typcache.h>
#include <utils/varlena.h>
}

namespace cachematic::capture {

namespace {

using protocol::Object;
using protocol::Token;
using protocol::token;

// The role, and all that it is a member of: a change to any of them can change what it may read.
void add_role(pg::Array<Token>& tokens, Oid role) {
  pg::Array<Oid> roles;
  roles.push(role);
  for (std::size_t i = 0; i < roles.size(); i++) {
    tokens.push(token(Object::kRole, roles[i]));
    CatCList* memberships = SearchSysCacheList1(AUTHMEMMEMROLE, ObjectIdGetDatum(roles[i]));
    for (int m = 0; m < memberships->n_members; m++) {
      const Oid group = reinterpret_cast<Form_pg_auth_members>(GETSTRUCT(&memberships->members[m]->tuple))->roleid;
      if (!roles.contains(group)) roles.push(group);
    }
    ReleaseSysCacheList(memberships);
  }
}

// What follows from the current role and search path.
struct Surroundings {
  uint64 context, catalog_version;
  pg::Array<Token> roles{TopMemoryContext};
  pg::Array<Token> path{TopMemoryContext};  // by name, whether or not the schema exists
  bool catalog_can_be_shadowed;
};

const Surroundings& surroundings() {
  static Surroundings known{};
  const uint64 context = naming_context();
  const uint64 version = pg::catalog_version();
  if (known.context == context && known.catalog_version == version) return known;

  known.catalog_version = 0;
  known.roles.clear();
  add_role(known.roles, GetUserId());
  // The scope may have taken the role itself, by a chain of memberships that can be too long to list.
  if (GetUserId() != GetSessionUserId()) known.roles.push(token_of_lost_membership());
  known.path.clear();
  known.catalog_can_be_shadowed = false;
  List* schemas = NIL;
  SplitIdentifierString(pstrdup(namespace_search_path), ',', &schemas);
  for (const char* schema : pg::Each<char>(schemas)) {
    known.catalog_can_be_shadowed |= !known.path.empty() && strcmp(schema, "pg_catalog") == 0;
    if (strcmp(schema, "$user") == 0) schema = GetUserNameFromId(GetUserId(), true);
    if (schema != nullptr) known.path.push(protocol::schema_token(schema));
  }
  known.path.push(protocol::schema_token("pg_catalog"));
  known.context = context;
  known.catalog_version = version;
  return known;
}

class Builder {
 public:
  void add(const Mentions& mentions);
  void add_function(Oid oid, bool by_name);
  void add_relation(Oid oid, bool by_name, bool read);
  Reliance result{};

 private:
  void add_type(Oid oid, bool by_name);
  void add_domain(Oid oid);
  void add_hidden_names();
  void add_name(Object kind, Oid schema, const char* name);
  void check_watchable(Form_pg_class row);
  void unwatchable(const char* what, const char* name, const char* fix);
  void needs_ttl(const char* what);

  pg::Array<Oid> types_;
};

void Builder::unwatchable(const char* what, const char* name, const char* fix) {
  if (result.unwatchable != nullptr) return;
  result.unwatchable = psprintf("the scope used %s \"%s\", which logical decoding cannot see; %s", what, name, fix);
}

void Builder::needs_ttl(const char* what) {
  if (result.needs_ttl == nullptr) result.needs_ttl = what;
}

// A new object of this name anywhere in the search path may come first, or be a better overload.
void Builder::add_name(Object kind, Oid schema, const char* name) {
  const Token own = token_of_schema(schema);
  result.tokens.push(own);
  result.tokens.push(protocol::name_token(kind, own, name));
  for (const Token other : surroundings().path) {
    result.tokens.push(other);
    result.tokens.push(protocol::name_token(kind, other, name));
  }
}

void Builder::add_function(Oid oid, bool by_name) {
  const pg::Function function = pg::describe_function(oid);
  const char* name = NameStr(function.name);
  switch (function.reach) {
    case pg::Reach::kOurs:
      return;
    case pg::Reach::kWatched:
      break;
    case pg::Reach::kClock:
      needs_ttl(psprintf("read the clock, in function %s()", name));
      break;
    case pg::Reach::kVolatile:
      result.runs_volatile = true;
      needs_ttl(psprintf("called the volatile function %s()", name));
      break;
    case pg::Reach::kServer:
      needs_ttl(psprintf("read the server's own state, in function %s()", name));
      break;
    case pg::Reach::kOpaque:
      needs_ttl(psprintf("called function %s(), whose language hides what it reads", name));
      break;
    case pg::Reach::kUndecoded:
      unwatchable("a sequence or large object in function", name, "read it outside the scope");
      break;
  }
  result.tokens.push(token_of_function(oid));
  if (by_name) add_name(Object::kFunctionName, function.schema, name);
  if (oid >= FirstUnpinnedObjectId && !function.compiled) {
    add_hidden_names();
    result.runs_users_code = true;
  }
}

// A body may name types and functions in declarations, or in expressions that were inlined or folded away.
void Builder::add_hidden_names() {
  result.tokens.push(protocol::kAnyTypeChange);
  result.tokens.push(protocol::kAnyNewFunction);
}

// A domain's checks are in no plan: the session keeps them, with their SQL functions inlined.
void Builder::add_domain(Oid oid) {
  if ((result.flags & Mentions::kDomainChecks) == 0) return;
  add_hidden_names();
  auto* domain = pg::make<DomainConstraintRef>();
  InitDomainConstraintRef(oid, domain, CurrentMemoryContext, false);
  Mentions checks{};
  for (const auto* check : pg::Each<DomainConstraintState>(domain->constraints))
    checks.add(pg::as<Node>(check->check_expr));
  add(checks);
}

void Builder::add_type(Oid oid, bool by_name) {
  // Mentions sees such a type only where it is an expression's own, and not inside a row or a domain.
  if (names_an_object(oid)) result.tokens.push(protocol::kAnyDdl);
  const bool built_in = oid < FirstUnpinnedObjectId;
  if (built_in && !(by_name && surroundings().catalog_can_be_shadowed)) return;
  if (!OidIsValid(oid) || types_.contains(oid)) return;
  check_stack_depth();
  types_.push(oid);
  result.tokens.push(token(Object::kType, oid));
  HeapTuple tuple = SearchSysCache1(TYPEOID, ObjectIdGetDatum(oid));
  if (!HeapTupleIsValid(tuple)) return;
  const FormData_pg_type row = *reinterpret_cast<Form_pg_type>(GETSTRUCT(tuple));
  ReleaseSysCache(tuple);
  add_name(Object::kRelationName, row.typnamespace, NameStr(row.typname));
  add_type(row.typelem, false);
  add_type(row.typbasetype, false);
  if (row.typtype == TYPTYPE_DOMAIN) add_domain(oid);
  if (row.typtype == TYPTYPE_RANGE) add_type(get_range_subtype(oid), false);
  if (row.typtype == TYPTYPE_MULTIRANGE) add_type(get_multirange_range(oid), false);
  if (OidIsValid(row.typrelid)) {
    result.tokens.push(token(Object::kRelation, row.typrelid));
    // A dropped column has no type, and the first missing one ends the row.
    for (AttrNumber n = 1; SearchSysCacheExists2(ATTNUM, ObjectIdGetDatum(row.typrelid), Int16GetDatum(n)); n++) {
      add_type(get_atttype(row.typrelid, n), false);
    }
  }
}

void Builder::check_watchable(Form_pg_class row) {
  const char* name = NameStr(row->relname);
  if (row->relkind == RELKIND_SEQUENCE) {
    unwatchable("sequence", name, "read it outside the scope");
  } else if (row->relkind == RELKIND_FOREIGN_TABLE) {
    unwatchable("foreign table", name, "copy it to a local table");
  } else if (row->relpersistence == RELPERSISTENCE_TEMP) {
    unwatchable("temporary table", name, "use an ordinary table");
  } else if (row->relpersistence == RELPERSISTENCE_UNLOGGED && RELKIND_HAS_STORAGE(row->relkind)) {
    unwatchable("unlogged table", name, "use ALTER TABLE ... SET LOGGED");
  } else if (IsCatalogRelationOid(row->oid) || row->relkind == RELKIND_TOASTVALUE) {
    needs_ttl(psprintf("read the catalog \"%s\"", name));
  } else if (RELKIND_HAS_TABLE_AM(row->relkind) && row->relam != HEAP_TABLE_AM_OID) {
    unwatchable("the access method of table", name, "use a heap table");
  }
}

void Builder::add_relation(Oid oid, bool by_name, bool read) {
  result.tokens.push(token(Object::kRelation, oid));
  HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(oid));
  if (!HeapTupleIsValid(tuple)) return;
  auto* row = reinterpret_cast<Form_pg_class>(GETSTRUCT(tuple));
  if (read) check_watchable(row);
  if (by_name) add_name(Object::kRelationName, row->relnamespace, NameStr(row->relname));
  // The planner may then have ruled the scan out by bounds that the ancestors' other partitions set.
  if (row->relispartition && constraint_exclusion == CONSTRAINT_EXCLUSION_ON) {
    const List* ancestors = get_partition_ancestors(oid);
    for (int i = 0; i < list_length(ancestors); i++)
      result.tokens.push(token(Object::kRelation, list_nth_oid(ancestors, i)));
  }
  ReleaseSysCache(tuple);
}

void Builder::add(const Mentions& mentions) {
  result.flags |= mentions.flags;
  if ((mentions.flags & Mentions::kClock) != 0)
    needs_ttl("read the clock, in CURRENT_DATE, CURRENT_TIMESTAMP or the like");
  if ((mentions.flags & Mentions::kSample) != 0) needs_ttl("used TABLESAMPLE");
  if ((mentions.flags & Mentions::kObjectNames) != 0) result.tokens.push(protocol::kAnyDdl);
  for (const Oid oid : mentions.called) add_function(oid, true);
  for (const Oid oid : mentions.operators) add_function(oid, false);
  for (const Oid oid : mentions.types) add_type(oid, true);
  for (const Oid oid : mentions.relations) add_relation(oid, true, false);
}

}  // namespace

Reliance Reliance::of(const PlannedStmt* statement, const Mentions& mentions) {
  Builder builder;
  pg::Array<Token>& tokens = builder.result.tokens;
  for (const auto* entry : pg::Each<RangeTblEntry>(statement->rtable)) {
    if (entry->rtekind == RTE_NAMEDTUPLESTORE) {
      builder.result.unwatchable = "the scope read a trigger's transition table, which holds uncommitted rows";
    }
    if (entry->rtekind != RTE_RELATION) continue;
    builder.add_relation(entry->relid, pg::named_by_query(entry), true);
    if (OidIsValid(pg::checked_as(entry))) add_role(tokens, pg::checked_as(entry));
  }
  builder.add(mentions);
  if (!Annotation::of(statement).present) tokens.push(protocol::kAnyDdl);

  // A function that was inlined into another left nothing but this, so its name is unknown.
  for (const auto* item : pg::Each<PlanInvalItem>(statement->invalItems)) {
    if (item->cacheId != PROCOID || item->hashValue == pg::kReplanMark) continue;
    const Token function = token(Object::kFunction, item->hashValue);
    if (!tokens.contains(function)) tokens.append(std::array{function, protocol::kAnyNewFunction}.data(), 2);
  }
  tokens.sort_unique();
  return builder.result;
}

Reliance Reliance::of(const Mentions& mentions) {
  Builder builder;
  builder.add(mentions);
  return builder.result;
}

Reliance Reliance::of_function(Oid function) {
  Builder builder;
  builder.add_function(function, false);
  return builder.result;
}

Reliance Reliance::of_table(Oid table) {
  Builder builder;
  builder.add_relation(table, true, true);
  Mentions row{};
  row.types.push(get_rel_type_id(table));
  builder.add(row);
  return builder.result;
}

void Reliance::apply(Scope& scope) const {
  if (unwatchable != nullptr) scope.refuse(protocol::Refusal::kUnwatchable, unwatchable);
  if (needs_ttl != nullptr) scope.need_ttl(needs_ttl);
  scope.irreproducible |= needs_ttl != nullptr || (flags & Mentions::kSession) != 0;
  scope.read_custom_setting |= (flags & Mentions::kCustomSetting) != 0;
  scope.ran_volatile |= runs_volatile;
  if (scope.refused()) return;
  if ((flags & Mentions::kSession) != 0) scope.record.add_tokens(std::array{token(Object::kRole, GetSessionUserId())});
  if (tokens.empty() && (flags & Mentions::kRole) == 0) return;
  scope.record.add_tokens(tokens.span());
  scope.record.add_tokens(surroundings().roles.span());
}

// A write holds its lock on the table until the transaction ends.
void check_own_writes(Scope& scope, const List* relations) {
  if (!TransactionIdIsValid(GetTopTransactionIdIfAny()) || scope.key.empty()) return;
  for (int i = 0; i < list_length(relations); i++) {
    const Oid relation = list_nth_oid(relations, i);
    LOCKTAG tag;
    SET_LOCKTAG_RELATION(tag, MyDatabaseId, relation);
    for (const LOCKMODE mode : {RowExclusiveLock, ExclusiveLock, AccessExclusiveLock}) {
      if (!LockHeldByMe(&tag, mode)) continue;
      scope.refuse(protocol::Refusal::kOwnWrites,
                   psprintf("the scope read table \"%s\" after its own transaction wrote to it; commit first",
                            get_rel_name(relation)));
      return;
    }
  }
}

uint64 naming_context() {
  return protocol::hash(namespace_search_path, uint64{GetSessionUserId()} << 32U | GetUserId());
}

}  // namespace cachematic::capture
