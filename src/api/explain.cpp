// cachematic.explain(): what a scope around a query would watch.
#include "api/arguments.hpp"
#include "api/describe.hpp"
#include "capture/trial.hpp"

extern "C" {
#include <catalog/pg_authid.h>
#include <funcapi.h>
#include <parser/analyze.h>
#include <utils/acl.h>
#include <utils/builtins.h>
#include <utils/rls.h>
#include <utils/tuplestore.h>
}

namespace cachematic::api {

namespace {

using protocol::Item;

const char* precision_of(const Description& read, bool exact) {
  if (!read.narrowed) return "whole table";
  return exact && !read.unknown ? "exact" : "widened";
}

const char* old_rows_of(const Description& read) {
  if (read.full_rows) return "logged";
  return read.returned == pg::Returned::kUnknown  ? "unknown"
         : read.returned == pg::Returned::kListed ? "listed"
                                                  : "Bloom filter";
}

void add_row(ReturnSetInfo* result, const Description* read, bool exact, const char* refusal) {
  std::array<Datum, 6> values{};
  std::array<bool, 6> nulls{true, true, true, true, true, refusal == nullptr};
  if (read != nullptr && read->predicate != nullptr) {
    values = {ObjectIdGetDatum(read->table), PointerGetDatum(read->columns), CStringGetTextDatum(read->predicate),
              CStringGetTextDatum(precision_of(*read, exact)), CStringGetTextDatum(old_rows_of(*read))};
    std::fill_n(nulls.begin(), 5, false);
  }
  if (refusal != nullptr) values[5] = CStringGetTextDatum(refusal);
  tuplestore_putvalues(result->setResult, result->setDesc, values.data(), nulls.data());
}

// A join key or a LIMIT's last row may come from a table that the caller reaches only through a view, a function or
// a policy, and stand in the predicate of any other.
bool may_see_values(const pg::Array<pg::Form>& forms) {
  return has_privs_of_role(GetUserId(), ROLE_PG_MONITOR) || std::ranges::all_of(forms, [](const pg::Form& form) {
           return pg_class_aclcheck(form.table, GetUserId(), ACL_SELECT) == ACLCHECK_OK &&
                  check_enable_rls(form.table, InvalidOid, true) != RLS_ENABLED;
         });
}

void add_rows(ReturnSetInfo* result, std::string_view items, const char* refusal) {
  pg::Array<pg::Form> forms;
  protocol::each_item(items, [&](Item item, protocol::Reader fields) {
    if (item == Item::kTemplate) forms.push(pg::Form::decode(pg::copy(CurrentMemoryContext, fields.bytes()).data()));
  });
  const bool with_values = may_see_values(forms);
  bool any = false;
  protocol::each_item(items, [&](Item item, protocol::Reader fields) {
    if (item != Item::kRead) return;
    const auto head = fields.get<protocol::ReadHead>();
    Description read = describe(forms[head.form], fields.bytes());
    if (!with_values) read.predicate = describe(forms[head.form], "").predicate;
    add_row(result, &read, head.exact, refusal);
    any = true;
  });
  if (!any && refusal != nullptr) add_row(result, nullptr, false, refusal);
}

}  // namespace

CACHEMATIC_FUNCTION(explain) {
  require_setup();
  require_argument(fcinfo, 0, "query");
  const char* sql = text_to_cstring(PG_GETARG_TEXT_PP(0));
  InitMaterializedSRF(fcinfo, 0);
  std::string_view items;
  const char* refusal = nullptr;
  capture::trial(
      [&] {
        Query* query = parse_analyze_fixedparams(capture::parse_query(sql, false), sql, nullptr, 0, nullptr);
        capture::run_query(query, sql, nullptr, None_Receiver, true);
      },
      [&](capture::Scope& scope) {
        const char* reason = scope.refused() ? scope.reason : scope.ttl_reason;
        refusal = reason != nullptr ? pstrdup(reason) : nullptr;
        pg::Buffer head;
        if (!scope.refused()) items = pg::copy(CurrentMemoryContext, scope.record.close(head));
      });
  add_rows(reinterpret_cast<ReturnSetInfo*>(fcinfo->resultinfo), items, refusal);
  PG_RETURN_VOID();
}

}  // namespace cachematic::api
