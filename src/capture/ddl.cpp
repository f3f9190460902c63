#include "capture/ddl.hpp"

#include "capture/notices.hpp"
#include "capture/object_hook.hpp"

extern "C" {
#include <catalog/namespace.h>
#include <commands/dbcommands.h>
#include <parser/parse_func.h>
#include <parser/parse_type.h>
#include <utils/acl.h>
}

namespace cachematic::capture {

namespace {

using pg::as;

bool has_option(const List* options, std::initializer_list<std::string_view> names) {
  for (const auto* option : pg::Each<DefElem>(options)) {
    if (std::ranges::find(names, option->defname) != names.end()) return true;
  }
  return false;
}

// Only if the user may look there, so that the statement fails with its own error.
void notice_named(const RangeVar* name) {
  if (name->catalogname != nullptr) {
    const char* database = get_database_name(MyDatabaseId);
    if (strcmp(name->catalogname, database) != 0) return;
  }
  if (name->schemaname != nullptr) {
    const Oid schema = get_namespace_oid(name->schemaname, true);
    if (!OidIsValid(schema) || pg_namespace_aclcheck(schema, GetUserId(), ACL_USAGE) != ACLCHECK_OK) return;
  }
  notice_relation(RangeVarGetRelid(name, NoLock, true));
}

void notice_roles(const List* roles) {
  for (const auto* role : pg::Each<RoleSpec>(roles)) notice_role(get_rolespec_oid(role, true));
}

void notice_members(const List* options) {
  for (const auto* option : pg::Each<DefElem>(options)) {
    const std::string_view name = option->defname;
    if (name == "rolemembers" || name == "adminmembers") notice_roles(as<List>(option->arg));
  }
}

// A statement that had the rights it needed keeps them under any GRANT. But USAGE can add a schema to a search path.
void notice_grant(const GrantStmt* grant) {
  if (grant->is_grant && grant->objtype != OBJECT_SCHEMA) return note_unannounced_ddl();
  if (grant->objtype == OBJECT_LANGUAGE) return notice_token(protocol::kAnyDdl, MyDatabaseId);
  if (grant->objtype == OBJECT_PARAMETER_ACL) return notice_flush(protocol::kEveryDatabase);
  for (Node* object : pg::Each<Node>(grant->objects)) {
    if (grant->objtype == OBJECT_SCHEMA) {
      notice_schema(get_namespace_oid(strVal(object), true));
    } else if (grant->targtype == ACL_TARGET_ALL_IN_SCHEMA) {
      notice_token(protocol::schema_token(strVal(object)), MyDatabaseId);
      // Functions behind operators carry no token of their schema.
      if (grant->objtype != OBJECT_TABLE && grant->objtype != OBJECT_SEQUENCE) notice_flush(MyDatabaseId);
    } else if (grant->objtype == OBJECT_TABLE) {
      notice_relation(RangeVarGetRelid(as<RangeVar>(object), NoLock, true));
    } else if (grant->objtype == OBJECT_FUNCTION || grant->objtype == OBJECT_PROCEDURE ||
               grant->objtype == OBJECT_ROUTINE) {
      const Oid function = LookupFuncWithArgs(grant->objtype, as<ObjectWithArgs>(object), true);
      notice_token(token_of_function(function), MyDatabaseId);
      notice_token(protocol::kAnyNewFunction, MyDatabaseId);
      // A statement of nothing but built-in operators is not recorded.
      if (function < FirstUnpinnedObjectId) notice_flush(MyDatabaseId);
    }
  }
}

void notice_database_setting(const AlterDatabaseSetStmt* statement) {
  const char* name = statement->setstmt->name;
  if (name == nullptr || pg_strncasecmp(name, "cachematic.", strlen("cachematic.")) == 0) {
    notice_settings(get_database_oid(statement->dbname, true));
  }
}

}  // namespace

Effect effect_of(Node* statement) {
  switch (nodeTag(statement)) {
    case T_CallStmt:
    case T_CheckPointStmt:
    case T_ClosePortalStmt:
    case T_ConstraintsSetStmt:
    case T_DeallocateStmt:
    case T_DeclareCursorStmt:
    case T_DiscardStmt:
    case T_DoStmt:
    case T_ExecuteStmt:
    case T_ExplainStmt:
    case T_FetchStmt:
    case T_ListenStmt:
    case T_LoadStmt:
    case T_LockStmt:
    case T_NotifyStmt:
    case T_PrepareStmt:
    case T_TransactionStmt:
    case T_UnlistenStmt:
    case T_VariableSetStmt:
    case T_VariableShowStmt:
      return Effect::kNone;
    case T_CopyStmt:
      return as<CopyStmt>(statement)->is_from ? Effect::kHousekeeping : Effect::kNone;

    case T_AlterSystemStmt:
    case T_AlterTableMoveAllStmt:
    case T_ClusterStmt:
    case T_CommentStmt:
    case T_ReindexStmt:
    case T_RefreshMatViewStmt:
    case T_TruncateStmt:
    case T_VacuumStmt:
    case T_AlterSeqStmt:
    case T_AlterDatabaseStmt:
    case T_AlterDatabaseRefreshCollStmt:
      return Effect::kHousekeeping;
    case T_AlterRoleStmt:
      return has_option(as<AlterRoleStmt>(statement)->options, {"superuser", "inherit", "bypassrls"})
                 ? Effect::kReported
                 : Effect::kHousekeeping;

    case T_AlterDatabaseSetStmt:
    case T_AlterDefaultPrivilegesStmt:
    case T_AlterDomainStmt:
    case T_AlterEnumStmt:
    case T_AlterEventTrigStmt:
    case T_AlterExtensionContentsStmt:
    case T_AlterFdwStmt:
    case T_AlterForeignServerStmt:
    case T_AlterFunctionStmt:
    case T_AlterObjectDependsStmt:
    case T_AlterObjectSchemaStmt:
    case T_AlterOwnerStmt:
    case T_AlterPolicyStmt:
    case T_AlterPublicationStmt:
    case T_AlterRoleSetStmt:
    case T_AlterStatsStmt:
    case T_AlterSubscriptionStmt:
    case T_AlterTableSpaceOptionsStmt:
    case T_AlterTableStmt:
    case T_AlterUserMappingStmt:
    case T_CompositeTypeStmt:
    case T_CreateDomainStmt:
    case T_CreateEnumStmt:
    case T_CreateEventTrigStmt:
    case T_CreateExtensionStmt:
    case T_CreateFdwStmt:
    case T_CreateForeignServerStmt:
    case T_CreateForeignTableStmt:
    case T_CreateFunctionStmt:
    case T_CreatePolicyStmt:
    case T_CreatePublicationStmt:
    case T_CreateRangeStmt:
    case T_CreateRoleStmt:
    case T_CreateSchemaStmt:
    case T_CreateSeqStmt:
    case T_CreateStatsStmt:
    case T_CreateStmt:
    case T_CreateSubscriptionStmt:
    case T_CreateTableAsStmt:
    case T_CreateTableSpaceStmt:
    case T_CreateTrigStmt:
    case T_CreateUserMappingStmt:
    case T_CreatedbStmt:
    case T_DefineStmt:
    case T_DropRoleStmt:
    case T_DropStmt:
    case T_DropSubscriptionStmt:
    case T_DropTableSpaceStmt:
    case T_DropUserMappingStmt:
    case T_DropdbStmt:
    case T_GrantRoleStmt:
    case T_GrantStmt:
    case T_ImportForeignSchemaStmt:
    case T_IndexStmt:
    case T_RenameStmt:
    case T_RuleStmt:
    case T_ViewStmt:
      return Effect::kReported;
    default:
      return Effect::kUnknown;
  }
}

void notice_statement(Node* statement, bool has_run) {
  if (IsA(statement, AlterTableStmt)) notice_named(as<AlterTableStmt>(statement)->relation);
  if (!has_run) return;
  switch (nodeTag(statement)) {
    case T_RefreshMatViewStmt:
      // A concurrent refresh is made of row changes.
      if (!as<RefreshMatViewStmt>(statement)->concurrent) notice_named(as<RefreshMatViewStmt>(statement)->relation);
      return;
    case T_CopyStmt:
      return notice_if_catalog(RangeVarGetRelid(as<CopyStmt>(statement)->relation, NoLock, true));
    case T_GrantStmt:
      return notice_grant(as<GrantStmt>(statement));
    case T_GrantRoleStmt:
      if (!as<GrantRoleStmt>(statement)->is_grant) notice_lost_membership();
      return notice_roles(as<GrantRoleStmt>(statement)->grantee_roles);
    case T_CreateRoleStmt:
      return notice_members(as<CreateRoleStmt>(statement)->options);
    case T_AlterRoleStmt:
      if (as<AlterRoleStmt>(statement)->action < 0) notice_lost_membership();
      return notice_members(as<AlterRoleStmt>(statement)->options);
    case T_AlterDatabaseSetStmt:
      return notice_database_setting(as<AlterDatabaseSetStmt>(statement));
    case T_ReassignOwnedStmt:
      // It reaches databases and tablespaces too.
      return notice_flush(protocol::kEveryDatabase);
    default:
      if (effect_of(statement) == Effect::kUnknown) notice_flush(MyDatabaseId);
  }
}

}  // namespace cachematic::capture
