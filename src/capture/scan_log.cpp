#include "capture/scan_log.hpp"

#include "capture/attempt.hpp"
#include "capture/statement.hpp"
#include "pg/functions.hpp"

extern "C" {
#include <nodes/params.h>
#include <utils/array.h>
}

namespace cachematic::capture {

namespace {

using pg::Presence;
using pg::Value;
using Source = Argument::Source;

// Up to this many runs are a read each; more share one, with key sets for their values.
constexpr std::size_t kMaxRuns = 128;

bool read_external(ParamListInfo parameters, const Param* parameter, NullableDatum& result) {
  if (parameters == nullptr || parameter->paramid <= 0 || parameter->paramid > parameters->numParams) return false;
  ParamExternData space;
  const ParamExternData* found = parameters->paramFetch != nullptr
                                     ? parameters->paramFetch(parameters, parameter->paramid, true, &space)
                                     : &parameters->params[parameter->paramid - 1];
  result = {found->value, found->isnull};
  return found->ptype == parameter->paramtype;
}

bool may_run_statements(Node* expression) {
  const auto interpreted = [](Oid function, void* /*context*/) { return !pg::describe_function(function).compiled; };
  return pg::any_node(expression, [&](Node* at) { return check_functions_in_node(at, interpreted, nullptr); });
}

}  // namespace

ScanLog* ScanLog::open(Workspace& work, const ScanOutline& outline, ScanState* node) {
  auto* log = pg::make<ScanLog>();
  log->work_ = &work;
  log->outline_ = &outline;
  log->node_ = node;
  log->fixed_ = pg::make<Value>(outline.arguments.size());
  log->runs_ = pg::Array<Run>(CurrentMemoryContext);
  log->rows_.open(outline, node);
  // Older minor versions give rows of nulls when no column is wanted, and those have no identity.
  if (log->rows_.active() && IsA(node, BitmapHeapScanState)) pg::as<BitmapHeapScanState>(node)->can_skip_fetch = false;
  if (outline.loops) {
    log->loop_keys_ = pg::make<KeyLog>(outline.stand_ins.size());
    log->loop_keys_lost_ = pg::make<bool>(outline.stand_ins.size());
    for (std::size_t i = 0; i < outline.stand_ins.size(); i++) log->loop_keys_[i].open(outline.stand_ins[i].hasher);
  }
  return log;
}

NullableDatum ScanLog::evaluate(const Argument& argument, bool& known) {
  NullableDatum result{};
  known = true;
  switch (argument.source) {
    case Source::kConstant:
      return {pg::as<Const>(argument.expression)->constvalue, pg::as<Const>(argument.expression)->constisnull};
    case Source::kExternal:
      known = read_external(work_->state->es_param_list_info, pg::as<Param>(argument.expression), result);
      return result;
    case Source::kLoop: {
      // A subquery that has not run by now did not matter to the scan, and must not be made to run.
      const ParamExecData& slot = work_->state->es_param_exec_vals[pg::as<Param>(argument.expression)->paramid];
      known = slot.execPlan == nullptr;
      return {slot.value, slot.isnull};
    }
    case Source::kComputed:
      // Inside a value that we are computing once more, to do so again would double the work at each level.
      if (attempting() && may_run_statements(argument.expression)) break;
      // The query may never have evaluated it, and it may fail.
      known = attempt([&] {
        ExprContext* context = CreateExprContext(work_->state);
        ExprState* state = ExecInitExpr(pg::as<Expr>(argument.expression), nullptr);
        result.value = ExecEvalExprSwitchContext(state, context, &result.isnull);
        if (!result.isnull) result.value = datumCopy(result.value, argument.storage.by_value, argument.storage.length);
        FreeExprContext(context, true);
      });
      return result;
    case Source::kNarrowing:
      break;
  }
  known = false;
  return result;
}

void ScanLog::stand_in_for_list(int argument, Datum list) {
  const StandIn* stand_in = std::ranges::find(outline_->stand_ins, argument, &StandIn::argument);
  if (stand_in == outline_->stand_ins.end()) return;
  KeyLog keys{};
  keys.open(stand_in->hasher);
  ArrayIterator elements = array_create_iterator(DatumGetArrayTypeP(list), 0, nullptr);
  Datum element = 0;
  bool null = false;
  while (array_iterate(elements, &element, &null) && (null || keys.add(*work_, element))) {
  }
  fixed_[stand_in->set] = keys.as_set();
}

void ScanLog::evaluate_fixed() {
  MemoryContext caller = MemoryContextSwitchTo(work_->state->es_query_cxt);
  for (std::size_t i = 0; i < outline_->arguments.size(); i++) {
    const Argument& argument = outline_->arguments[i];
    if (argument.source == Source::kLoop || argument.source == Source::kNarrowing) continue;
    bool known = false;
    const NullableDatum value = evaluate(argument, known);
    if (!known) continue;
    fixed_[i] = work_->keep(value.value, value.isnull, argument.storage);
    if (fixed_[i].presence == Presence::kUnknown) stand_in_for_list(static_cast<int>(i), value.value);
    if (argument.source == Source::kComputed && !value.isnull && !argument.storage.by_value)
      pfree(DatumGetPointer(value.value));
  }
  MemoryContextSwitchTo(caller);
}

// After the run's first row rather than before it, when the subqueries that the scan needs have run.
void ScanLog::begin_run() {
  running_ = true;
  const std::size_t count = outline_->arguments.size();
  if (run_count_++ == runs_.size() && runs_.size() < kMaxRuns && work_->take(count * sizeof(Value))) {
    auto* values = static_cast<Value*>(MemoryContextAllocZero(work_->state->es_query_cxt, count * sizeof(Value)));
    runs_.push({values, rows_.size()});
    for (std::size_t i = 0; outline_->loops && i < count; i++) {
      if (outline_->arguments[i].source != Source::kLoop) continue;
      bool known = false;
      const NullableDatum value = evaluate(outline_->arguments[i], known);
      if (known) values[i] = work_->keep(value.value, value.isnull, outline_->arguments[i].storage);
    }
  }
  for (std::size_t i = 0; outline_->loops && i < outline_->stand_ins.size(); i++) {
    const Argument& argument = outline_->arguments[outline_->stand_ins[i].argument];
    if (argument.source != Source::kLoop || loop_keys_lost_[i]) continue;
    bool known = false;
    const NullableDatum value = evaluate(argument, known);
    loop_keys_lost_[i] = !known || (!value.isnull && !loop_keys_[i].add(*work_, value.value));
  }
  if (run_count_ == 1) evaluate_fixed();
}

bool ScanLog::after_row(TupleTableSlot* row) {
  if (!running_) begin_run();
  in_call_ = false;
  if (!rows_.active() || rows_complete_) return false;
  if (!TupIsNull(row)) return rows_.add(*work_);
  // By the plan's parameters, not the template's: a condition that was left out can tell runs apart too.
  rows_complete_ = node_->ps.plan->extParam == nullptr && work_->forward_only;
  // The scan's own subquery is not among those, yet makes each run a read, which needs its own rows for its own bound.
  rows_complete_ &= !outline_->loops;
  return !rows_complete_;
}

void ScanLog::set_bound(Value* values, const Target& target, TupleTableSlot* last, const AttrNumber* columns) {
  for (int i = 0; i < target.keys; i++) {
    Value& value = values[target.argument + i];
    value = {};
    if (TupIsNull(last)) continue;
    bool null = false;
    const Datum key = slot_getattr(last, columns[i], &null);
    value = work_->keep(key, null, outline_->arguments[target.argument + i].storage);
  }
}

void ScanLog::bound(const Target& target, TupleTableSlot* last, const AttrNumber* columns) {
  set_bound(fixed_, target, last, columns);
}

void ScanLog::bound_run(const Target& target, TupleTableSlot* last, const AttrNumber* columns) {
  if (!runs_.empty() && run_count_ == runs_.size()) set_bound(runs_.back().values, target, last, columns);
}

// An index scan's slot still holds the last row that it gave, and is empty if it reached its end.
void ScanLog::end_run() {
  if (running_ && !outline_->order_columns.empty() && work_->forward_only) {
    const Target target{0, outline_->order_argument, static_cast<int>(outline_->order_columns.size())};
    bound_run(target, node_->ss_ScanTupleSlot, outline_->order_columns.data());
  }
  running_ = false;
}

void ScanLog::write(Scope& scope, uint32 statement, const Value* own, std::size_t from, std::size_t to) {
  const std::size_t count = outline_->arguments.size();
  auto* values = pg::make<Value>(count);
  pg::Buffer out;
  for (std::size_t i = 0; i < count; i++) {
    values[i] = own != nullptr && own[i].presence != Presence::kUnknown ? own[i] : fixed_[i];
    pg::put_value(out, outline_->arguments[i].storage, values[i]);
  }
  rows_.write(out, from, to, values);
  scope.record.add_read(outline_->read, statement, out.bytes());
  pfree(out.data());
  pfree(values);
}

// A setting may have changed between the query's evaluation of a value and ours, or between two runs.
void ScanLog::distrust_settings(bool repeats_stable) {
  bool steady = outline_->exact;
  for (std::size_t i = 0; i < outline_->arguments.size(); i++) {
    if (!outline_->arguments[i].stable) continue;
    fixed_[i] = {};
    steady = false;
  }
  for (const StandIn& stand_in : outline_->stand_ins) {
    if (outline_->arguments[stand_in.argument].stable) fixed_[stand_in.set] = {};
  }
  if (repeats_stable && !steady && rows_complete_ && run_count_ > 1) rows_.give_up();
}

void ScanLog::harvest(Scope& scope, uint32 statement, bool repeats_stable) {
  const pg::Form& form = outline_->read.form;
  // The scope is ending inside this very scan, whose present run is not logged yet.
  if (in_call_) return scope.record.add_whole_read(form.table, form.layout, form.any_update, form.columns);
  if (has_own_zone_abbreviations() &&
      names_a_zone(pg::as<Node>(pg::list_of({form.conditions, form.key_tests, form.bounds}))))
    return scope.record.add_whole_read(form.table, form.layout, form.any_update, form.columns);
  end_run();
  if (scope.ran_volatile) distrust_settings(repeats_stable);
  if (run_count_ == runs_.size() && (outline_->loops || run_count_ <= 1)) {
    for (std::size_t i = 0; i < runs_.size(); i++) {
      write(scope, statement, runs_[i].values, runs_[i].first_row,
            i + 1 < runs_.size() ? runs_[i + 1].first_row : rows_.size());
    }
    return;
  }
  for (std::size_t i = 0; outline_->loops && i < outline_->stand_ins.size(); i++) {
    const StandIn& stand_in = outline_->stand_ins[i];
    if (outline_->arguments[stand_in.argument].source == Source::kLoop && !loop_keys_lost_[i]) {
      fixed_[stand_in.set] = loop_keys_[i].as_set();
    }
  }
  write(scope, statement, nullptr, 0, rows_.size());
}

}  // namespace cachematic::capture
