#include "core/key_set.hpp"
// The server's headers go last.
#include "capture/attempt.hpp"
#include "capture/recording.hpp"

namespace cachematic::capture {

namespace {

// Past this a sort was not cut short by much.
constexpr uint32 kMaxSortedRows = 10'000;
constexpr uint64 kLargeSide = 8192;

Recording* recordings = nullptr;

TupleTableSlot* tapped(PlanState* node);

void on_rescan(Datum argument) {
  Tap& tap = *reinterpret_cast<Tap*>(DatumGetPointer(argument));
  tap.awaits_rescan = false;
  if (tap.recording->scope == nullptr) return;
  if (tap.scan != nullptr) tap.scan->end_run();
  if (tap.join != nullptr) {
    // Before the next run can complete a side that this one left short.
    settle(*tap.join);
  }
  ExecSetExecProcNode(tap.node, tapped);
}

// A side holds its changed parameters until it runs. They are looked at here rather than at a rescan, since of several
// rescans in a row we hear only of the first.
void begin_join_run(JoinLog& join) {
  join.ran = true;
  if (join.node->lefttree->chgParam != nullptr) join.sides[0].complete = false;
  if (join.node->righttree != nullptr && join.node->righttree->chgParam != nullptr) join.sides[1].complete = false;
}

// A node has no hook for a rescan, but each one shuts its expression context down.
void await_rescan(Tap& tap) {
  if (tap.awaits_rescan) return;
  tap.awaits_rescan = true;
  RegisterExprContextCallback(tap.node->ps_ExprContext, on_rescan, PointerGetDatum(&tap));
}

bool wants_keys(const JoinLog& join, int side) {
  const SideLog& log = join.sides[side];
  return !log.spoiled && !(log.complete && log.node->plan->extParam == nullptr);
}

void log_key(Workspace& work, JoinLog& join, int side, std::size_t n, TupleTableSlot* row) {
  SideLog& log = join.sides[side];
  const JoinKey& key = join.outline->sides[side].keys[n];
  bool null = false;
  Datum value = 0;
  if (log.computed[n] == nullptr) {
    value = slot_getattr(row, pg::bare_column(key.expression), &null);
  } else {
    ExprContext* context = work.scratch();
    context->ecxt_outertuple = row;
    const auto compute = [&] { value = ExecEvalExprSwitchContext(log.computed[n], context, &null); };
    // A hash join fetches one outer row before it builds its table, and never looks at it if that is empty.
    if (side == 0 && pg::as<HashJoinState>(join.node)->hj_HashTable == nullptr) {
      log.spoiled = !attempt(compute);
    } else {
      compute();
    }
  }
  if (!null && !log.spoiled) log.spoiled = !log.keys[n].add(work, value);
}

void log_side(Workspace& work, JoinLog& join, int side, TupleTableSlot* row) {
  SideLog& log = join.sides[side];
  if (TupIsNull(row)) {
    log.complete = true;
    return;
  }
  // The side with fewer rows produces, so the larger can stop here.
  const SideLog& other = join.sides[1 - side];
  const bool rival = !other.spoiled && !join.outline->reruns;
  log.spoiled = ++log.rows > other.rows && other.complete && rival;
  // So can one that has shown itself large, and is expected to be the larger by far, or too large in any case.
  if (log.rows == kLargeSide) {
    const double expected = log.node->plan->plan_rows;
    log.spoiled |= expected > 2 * core::kMaxKeys || (rival && expected > 4 * other.node->plan->plan_rows);
  }
  for (std::size_t n = 0; !log.spoiled && n < join.outline->sides[side].keys.size(); n++)
    log_key(work, join, side, n, row);
}

void log_sort(Recording& recording, SortLog& sort, TupleTableSlot* row) {
  const bool cut = !TupIsNull(row) && ++sort.rows <= kMaxSortedRows;
  if (cut) {
    ExecCopySlot(sort.last, row);
  } else {
    ExecClearTuple(sort.last);
  }
  if (!sort.outline->reruns) return;
  const Target& target = sort.outline->targets[0];
  if (ScanLog* scan = recording.scans[target.scan]) scan->bound_run(target, sort.last, sort.outline->columns.data());
}

TupleTableSlot* tapped(PlanState* node) {
  Recording& recording = *find_recording(node->state);
  Tap& tap = *recording.taps[node->plan->plan_node_id];
  if (tap.scan != nullptr) tap.scan->before_row();
  if (tap.join != nullptr && !tap.join->ran) begin_join_run(*tap.join);
  TupleTableSlot* row = tap.untapped(node);
  if (recording.scope == nullptr) return row;

  bool wanted = false;
  if (tap.scan != nullptr) wanted |= tap.scan->after_row(row);
  if (tap.side_of != nullptr && wants_keys(*tap.side_of, tap.side)) {
    log_side(recording.work, *tap.side_of, tap.side, row);
    wanted |= wants_keys(*tap.side_of, tap.side);
  }
  if (tap.sort != nullptr) {
    log_sort(recording, *tap.sort, row);
    wanted |= tap.sort->rows <= kMaxSortedRows;
  }
  if (tap.root) {
    recording.finished = TupIsNull(row);
    if (!recording.finished) recording.result.add(recording.work, row, node->plan->targetlist);
    wanted |= recording.result.usable;
  }
  // Each of the above can end the scope, by way of a function that a lifted expression calls.
  if (recording.scope == nullptr) return row;
  if (tap.scan != nullptr || tap.join != nullptr) await_rescan(tap);
  // With nothing left to learn from this run, the node goes at full speed.
  if (!wanted) ExecSetExecProcNode(node, tap.untapped);
  return row;
}

Tap* tap_on(Recording& recording, PlanState* node) {
  if (node == nullptr) return nullptr;
  Tap*& tap = recording.taps[node->plan->plan_node_id];
  if (tap == nullptr) {
    tap = pg::make<Tap>();
    tap->recording = &recording;
    tap->node = node;
    tap->untapped = node->ExecProcNodeReal;
    ExecSetExecProcNode(node, tapped);
  }
  return tap;
}

bool list_nodes(PlanState* node, PlanState** nodes) {
  if (node == nullptr) return false;
  nodes[node->plan->plan_node_id] = node;
  return pg::walk(node, list_nodes, nodes);
}

void tap_join(Recording& recording, JoinLog& join, PlanState** nodes) {
  join.node = nodes[join.outline->node];
  if (join.node == nullptr) return;
  tap_on(recording, join.node)->join = &join;
  for (const int side : {0, 1}) {
    const SideOutline& outline = join.outline->sides[side];
    SideLog& log = join.sides[side];
    log.node = nodes[outline.node];
    log.spoiled = outline.keys.empty();
    if (log.spoiled) continue;
    log.keys = pg::make<KeyLog>(outline.keys.size());
    log.computed = pg::make<ExprState*>(outline.keys.size());
    for (std::size_t n = 0; n < outline.keys.size(); n++) {
      log.keys[n].open(outline.keys[n].hasher);
      if (pg::bare_column(outline.keys[n].expression) == 0) {
        log.computed[n] = ExecInitExpr(pg::as<Expr>(outline.keys[n].expression), nullptr);
      }
    }
    Tap* tap = tap_on(recording, log.node);
    tap->side_of = &join;
    tap->side = side;
  }
}

void install_taps(Recording& recording) {
  const Outline& outline = *recording.outline;
  EState* state = recording.query->estate;
  // Partitions that were pruned at the start have no node.
  auto** nodes = pg::make<PlanState*>(outline.node_count);
  list_nodes(recording.query->planstate, nodes);
  for (PlanState* subplan : pg::Each<PlanState>(state->es_subplanstates)) list_nodes(subplan, nodes);

  recording.taps = pg::make<Tap*>(outline.node_count);
  recording.scans = pg::make<ScanLog*>(outline.scans.size());
  for (std::size_t i = 0; i < outline.scans.size(); i++) {
    if (Tap* tap = tap_on(recording, nodes[outline.scans[i]->node])) {
      tap->scan = recording.scans[i] = ScanLog::open(recording.work, *outline.scans[i], pg::as<ScanState>(tap->node));
    }
  }
  recording.joins = pg::make<JoinLog>(outline.joins.size());
  for (std::size_t i = 0; i < outline.joins.size(); i++) {
    recording.joins[i].outline = &outline.joins[i];
    tap_join(recording, recording.joins[i], nodes);
  }
  recording.sorts = pg::make<SortLog>(outline.sorts.size());
  for (std::size_t i = 0; i < outline.sorts.size(); i++) {
    PlanState* node = nodes[outline.sorts[i].node];
    // A sort that can go back in its rows may have given later ones than its last.
    if (node == nullptr || outline.sorts[i].targets.empty() || !recording.work.forward_only ||
        (IsA(node, SortState) && pg::as<SortState>(node)->randomAccess)) {
      continue;
    }
    recording.sorts[i] = {&outline.sorts[i], ExecInitExtraTupleSlot(state, ExecGetResultType(node), &TTSOpsVirtual), 0};
    tap_on(recording, node)->sort = &recording.sorts[i];
  }
  if (recording.result.usable) tap_on(recording, recording.query->planstate)->root = true;
}

void on_free(void* argument) {
  auto* recording = static_cast<Recording*>(argument);
  Recording** link = &recordings;
  while (*link != recording) link = &(*link)->next;
  *link = recording->next;
  if (recording->pins != nullptr) --*recording->pins;
  if (recording->scope != nullptr && recording->started && !attempting()) recording->scope->statement_failed();
}

}  // namespace

void start_recording(Scope& scope, QueryDesc* query, uint32 enclosing, uint16 use) {
  MemoryContext memory = query->estate->es_query_cxt;
  MemoryContext caller = MemoryContextSwitchTo(memory);
  Outline& outline = outline_of(query->plannedstmt);
  outline.reliance.apply(scope);
  check_own_writes(scope, query->plannedstmt->relationOids);
  if (scope.refused()) {
    MemoryContextSwitchTo(caller);
    return;
  }

  Recording& recording = *pg::make<Recording>();
  recording.scope = &scope;
  recording.scope_serial = scope.serial;
  recording.query = query;
  recording.outline = &outline;
  recording.work.open(query->estate);
  recording.number = ++scope.statements;
  recording.enclosing = enclosing;
  recording.use = use;
  recording.began = protocol::now();
  const bool doubtful = !outline.plain && (!outline.scans.empty() || outline.reliance.runs_users_code);
  if (enclosing == 0 && recording.work.forward_only && (scope.in_checker || (scope.recheck && doubtful))) {
    recording.result.open(outline.digest, outline.ordered);
  }
  if (outline.memory != memory) recording.pins = &++outline.users;
  recording.next = recordings;
  recordings = &recording;
  recording.on_free = {on_free, &recording, nullptr};
  MemoryContextRegisterResetCallback(memory, &recording.on_free);
  if (!outline.opaque) install_taps(recording);
  MemoryContextSwitchTo(caller);
}

Recording* find_recording(const EState* state) {
  Recording* recording = recordings;
  while (recording != nullptr && recording->work.state != state) recording = recording->next;
  return recording;
}

bool still_recording(const Scope& scope, uint32 number) {
  for (const Recording* recording = recordings; recording != nullptr; recording = recording->next) {
    if (recording->scope == &scope && recording->number == number) return true;
  }
  return false;
}

void settle(JoinLog& join) {
  for (const int side : {0, 1}) {
    SideLog& log = join.sides[side];
    log.spoiled |= join.ran && !log.complete && !join.outline->sides[side].prefix_suffices;
  }
  join.ran = false;
}

void harvest_recordings(Scope& scope) {
  for (Recording* recording = recordings; recording != nullptr; recording = recording->next) {
    if (recording->scope == &scope) harvest(*recording, false);
  }
}

void forget_recordings(const Scope& scope) {
  for (Recording* recording = recordings; recording != nullptr; recording = recording->next) {
    if (recording->scope == &scope) recording->scope = nullptr;
  }
}

}  // namespace cachematic::capture
