#include "checker/load.hpp"

#include "capture/notices.hpp"
#include "capture/reliance.hpp"
#include "capture/submit.hpp"
#include "maintain/recognise.hpp"

extern "C" {
#include <access/htup_details.h>
#include <access/xact.h>
#include <catalog/namespace.h>
#include <catalog/pg_type.h>
#include <executor/spi.h>
#include <mb/pg_wchar.h>
#include <parser/parse_func.h>
#include <utils/acl.h>
#include <utils/builtins.h>
#include <utils/guc_tables.h>
#include <utils/numeric.h>
#include <utils/snapmgr.h>
#include <utils/syscache.h>
}

namespace cachematic::checker {

namespace {

using maintain::Method;
using maintain::Outcome;
using maintain::Recognised;
using protocol::put_bytes;

struct Declaration {
  const char* query;
  ArrayType* arguments;
  ArrayType* settings;
  const char* owner;
};

std::optional<Declaration> look_up(std::string_view key) {
  static SPIPlanPtr plan = nullptr;
  MemoryContext caller = CurrentMemoryContext;
  Datum local =
      CStringGetTextDatum(pg_any_to_server(pg::copy(caller, key).data(), static_cast<int>(key.size()), PG_UTF8));
  SPI_connect();
  if (plan == nullptr) {
    Oid type = TEXTOID;
    SPIPlanPtr made = SPI_prepare(
        "SELECT query, args, settings, owner FROM cachematic.declarations WHERE key OPERATOR(pg_catalog.=) $1", 1,
        &type);
    SPI_keepplan(made);
    plan = made;
  }
  SPI_execute_plan(plan, &local, nullptr, true, 1);
  std::optional<Declaration> found;
  if (SPI_processed == 1) {
    std::array<Datum, 4> values{};
    std::array<bool, 4> nulls{};
    heap_deform_tuple(SPI_tuptable->vals[0], SPI_tuptable->tupdesc, values.data(), nulls.data());
    MemoryContext spi = MemoryContextSwitchTo(caller);
    found = {TextDatumGetCString(values[0]), DatumGetArrayTypePCopy(values[1]), DatumGetArrayTypePCopy(values[2]),
             pstrdup(NameStr(*DatumGetName(values[3])))};
    MemoryContextSwitchTo(spi);
  }
  SPI_finish();
  return found;
}

// Gives the tokens by which the entry falls if the role loses its right to maintain.
std::array<protocol::Token, 2> become_owner(const Declaration& declaration) {
  const std::array<Oid, 3> types{TEXTOID, TEXTOID, TEXTARRAYOID};
  const Oid function = LookupFuncName(pg::list_of({makeString(pstrdup("cachematic")), makeString(pstrdup("maintain"))}),
                                      types.size(), types.data(), false);
  const Oid schema = get_namespace_oid("cachematic", false);
  const Oid role = get_role_oid(declaration.owner, false);
  if (pg_proc_aclcheck(function, role, ACL_EXECUTE) != ACLCHECK_OK ||
      pg_namespace_aclcheck(schema, role, ACL_USAGE) != ACLCHECK_OK) {
    ereport(ERROR, (errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
                    errmsg("role \"%s\" may no longer call cachematic.maintain()", declaration.owner)));
  }
  SetUserIdAndSecContext(role, SECURITY_LOCAL_USERID_CHANGE | SECURITY_RESTRICTED_OPERATION);
  maintain::assume_settings(declaration.settings);
  return {capture::token_of_function(function), capture::token_of_schema(schema)};
}

// A custom setting that was once set in a process reads as empty ever after, where the declarer would have got null.
bool has_stray_setting() {
  return std::ranges::any_of(std::span(get_guc_variables(), GetNumConfigOptions()), [](const config_generic* setting) {
    return (setting->flags & GUC_CUSTOM_PLACEHOLDER) != 0 && setting->source == PGC_S_DEFAULT;
  });
}

struct Rows {
  pg::Buffer bytes{CurrentMemoryContext};
  std::size_t count = 0;
  bool too_large = false;
};

Rows read_rows(const maintain::Analysed& query, const maintain::Source& source) {
  TupleDesc type = source.row_type();
  auto* values = pg::make<Datum>(type->natts + 1);
  auto* nulls = pg::make<bool>(type->natts + 1);
  Rows rows;
  maintain::each_row(query, false, [&](TupleTableSlot* row) {
    std::fill_n(nulls, type->natts, true);
    for (int n = 0; n < list_length(source.columns); n++) {
      const int index = pg::nth<Var>(source.columns, n)->varattno - 1;
      values[index] = slot_getattr(row, n + 1, &nulls[index]);
      if (!nulls[index] && TupleDescAttr(type, index)->attlen == -1)
        values[index] = PointerGetDatum(PG_DETOAST_DATUM_PACKED(values[index]));
    }
    HeapTuple tuple = heap_form_tuple(type, values, nulls);
    rows.too_large =
        ++rows.count > maintain::kMaxHeldRows || rows.bytes.size() + tuple->t_len > maintain::kMaxHeldBytes;
    if (!rows.too_large) put_bytes(rows.bytes, {reinterpret_cast<char*>(tuple->t_data), tuple->t_len});
    return !rows.too_large;
  });
  return rows;
}

Rows read_targets(const Recognised& recognised, std::string_view links) {
  TupleDesc type = recognised.recipe.sources[0].row_type();
  pg::Array<Datum> keys;
  for (protocol::Reader in(links); !in.done();) {
    const std::string_view bytes = pg::copy(CurrentMemoryContext, in.bytes());
    HeapTupleData tuple{static_cast<uint32>(bytes.size()), {}, InvalidOid, pg::as<HeapTupleHeaderData>(bytes.data())};
    bool null = false;
    const Datum key = heap_getattr(&tuple, recognised.recipe.link, type, &null);
    if (!null) keys.push(key);
  }
  return read_rows(recognised.target_rows(keys), recognised.recipe.sources[1]);
}

// False if a sum is not finite, as nothing can then be subtracted from it.
bool read_totals(const Recognised& recognised, pg::Buffer& totals) {
  bool finite = true;
  maintain::each_row(recognised.totals(), false, [&](TupleTableSlot* row) {
    slot_getallattrs(row);
    for (int i = 0; i < row->tts_nvalid; i += 2) {
      Numeric sum = row->tts_isnull[i + 1] ? int64_to_numeric(0) : DatumGetNumeric(row->tts_values[i + 1]);
      finite &= !numeric_is_nan(sum) && !numeric_is_inf(sum);
      protocol::put(totals, DatumGetInt64(row->tts_values[i]));
      put_bytes(totals, {reinterpret_cast<char*>(sum), VARSIZE(sum)});
    }
    return true;
  });
  return finite;
}

// One snapshot for all of a load's queries, taken once its tables are locked.
void take_snapshot(pg::Buffer& out) {
  PushActiveSnapshot(GetTransactionSnapshot());
  pg::Array<TransactionId> xids;
  capture::describe_snapshot(GetActiveSnapshot(), xids);
  put_bytes(out, xids.bytes());
}

// False if there is too much to hold.
bool load_rows(const Recognised& recognised, pg::Buffer& out) {
  const maintain::Recipe& recipe = recognised.recipe;
  pg::Buffer snapshot;
  take_snapshot(snapshot);
  // With whole old rows a count needs none; without, it needs those that it counted.
  const bool count = recipe.method == Method::kCount;
  const bool wants_rows = !count || (!recognised.full_rows && recipe.sources[0].key != NIL);
  const std::int64_t most = recipe.method == Method::kTopK ? recognised.limit + maintain::spare_rows(recognised.limit)
                                                           : maintain::kMaxHeldRows + 1;
  Rows rows = wants_rows ? read_rows(recognised.matching_rows(most), recipe.sources[0]) : Rows();
  const bool held = wants_rows && !rows.too_large;
  const Rows targets = recipe.method == Method::kLink && held ? read_targets(recognised, rows.bytes.bytes()) : Rows();
  pg::Buffer totals(CurrentMemoryContext);
  if (targets.too_large || (!held && !(count && read_totals(recognised, totals)))) return false;

  protocol::put(out, maintain::RowsHead{recognised.limit, held && static_cast<std::int64_t>(rows.count) < most});
  out.append(snapshot.data(), snapshot.size());
  for (const std::string_view part : {std::string_view(recipe.encode()), recognised.form, recognised.values,
                                      held ? rows.bytes.bytes() : "", targets.bytes.bytes(), totals.bytes()}) {
    put_bytes(out, part);
  }
  return true;
}

// The queries of a load have none of the outputs, and no function that was inlined.
void rely_on_expressions(const maintain::Analysed& analysed, const Recognised& recognised, capture::Scope& scope) {
  capture::Mentions mentions{};
  mentions.add(pg::as<Node>(analysed.query));
  mentions.add(pg::as<Node>(recognised.query->targetList));
  capture::Reliance reliance = capture::Reliance::of(mentions);
  for (const auto* item : pg::Each<PlanInvalItem>(recognised.inlined)) {
    if (item->cacheId != PROCOID) continue;
    const protocol::Token function = protocol::token(protocol::Object::kFunction, item->hashValue);
    if (!reliance.tokens.contains(function))
      reliance.tokens.append(std::array{function, protocol::kAnyNewFunction}.data(), 2);
  }
  reliance.apply(scope);
}

}  // namespace

Outcome load(protocol::Job job, std::string_view key, std::string_view rows, pg::Buffer& out, bool& unfit) {
  PushActiveSnapshot(GetTransactionSnapshot());
  const std::optional<Declaration> declaration = look_up(key);
  if (!declaration) return Outcome::kGone;
  // The scope begins before anything is looked up that its tokens stand for.
  capture::Scope& scope = capture::begin_scope({}, {}, protocol::kNever / 2);
  const uint64 serial = scope.serial;
  scope.record.add_tokens(become_owner(*declaration));
  const maintain::Analysed analysed = maintain::analyse(declaration->query, declaration->arguments);
  const std::optional<Recognised> recognised =
      job != protocol::Job::kRun ? maintain::recognise(analysed) : std::nullopt;

  if (job == protocol::Job::kFetch) {
    // The rows are of the recipe that the invalidator has, which DDL may have outdated.
    protocol::Reader in(rows);
    if (!recognised || in.bytes() != recognised->recipe.encode()) elog(ERROR, "the query has changed");
    take_snapshot(out);
    const Rows targets = read_targets(*recognised, in.rest());
    if (targets.too_large) elog(ERROR, "the rows are too large to hold");
    put_bytes(out, targets.bytes.bytes());
    return Outcome::kFetched;
  }

  // A function that was folded into a constant may have read a table, which only a rerun watches.
  const bool incremental = recognised && scope.record.tables().empty() && load_rows(*recognised, out);
  if (!incremental) put_bytes(out, maintain::answer_of(analysed));
  if (!capture::is_innermost(serial)) elog(ERROR, "the query must not open or close a scope");
  if (incremental) rely_on_expressions(analysed, *recognised, scope);
  capture::finish_recording(scope);
  maintain::require_watchable(scope);
  unfit = scope.read_custom_setting && has_stray_setting();
  const std::string_view items = capture::serialize(scope, out);
  // The invalidator finds an entry with rows by a read of its own.
  if (!incremental) out.append(items.data(), items.size());
  return incremental ? Outcome::kRows : Outcome::kValue;
}

protocol::Instant expire_declarations() {
  StartTransactionCommand();
  PushActiveSnapshot(GetTransactionSnapshot());
  SPI_connect();
  SPI_execute("SELECT cachematic._expire()", false, 1);
  bool none = false;
  const Datum seconds = SPI_getbinval(SPI_tuptable->vals[0], SPI_tuptable->tupdesc, 1, &none);
  const protocol::Instant next =
      none ? protocol::kNever
           : protocol::now() +
                 static_cast<protocol::Instant>(std::min(DatumGetFloat8(seconds), 3600.0) * protocol::kSecond);
  SPI_finish();
  PopActiveSnapshot();
  CommitTransactionCommand();
  return next;
}

}  // namespace cachematic::checker
