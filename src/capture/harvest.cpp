// Turns the logs of an execution into reads of its scope.
#include "capture/recording.hpp"

extern "C" {
#include <access/table.h>
#include <catalog/catalog.h>
#include <utils/rel.h>
}

namespace cachematic::capture {

namespace {

// In one direction only: were each side narrowed to the other's keys, two new rows could match unseen.
void narrow_by_join(Recording& recording, JoinLog& join) {
  if (join.node == nullptr) return;
  settle(join);
  auto& [outer, inner] = join.sides;
  // A side that once ran to its end is taken to give the same keys again, which under other settings it need not.
  if (recording.outline->repeats_stable && recording.scope->ran_volatile) {
    outer.spoiled |= join.outline->reruns;
    inner.spoiled |= join.outline->reruns || IsA(join.node, NestLoopState);
  }
  if (outer.spoiled && inner.spoiled) return;
  const int producer = outer.spoiled || (!inner.spoiled && inner.rows < outer.rows) ? 1 : 0;
  const pg::Array<JoinKey>& keys = join.outline->sides[producer].keys;
  for (std::size_t n = 0; n < keys.size(); n++) {
    const pg::Value set = join.sides[producer].keys[n].as_set();
    for (const Target& target : keys[n].targets) {
      if (ScanLog* scan = recording.scans[target.scan]) scan->narrow(target.argument, set);
    }
  }
}

void narrow_by_sort(Recording& recording, const SortLog& sort) {
  if (sort.outline == nullptr || sort.outline->reruns) return;
  for (const Target& target : sort.outline->targets) {
    if (ScanLog* scan = recording.scans[target.scan]) scan->bound(target, sort.last, sort.outline->columns.data());
  }
}

void add_reads(Recording& recording, Scope& scope) {
  const Outline& outline = *recording.outline;
  scope.record.use_snapshot(recording.work.state->es_snapshot);
  if (outline.opaque) return harvest_whole(scope, recording.query->plannedstmt);
  for (std::size_t i = 0; i < outline.joins.size(); i++) narrow_by_join(recording, recording.joins[i]);
  for (std::size_t i = 0; i < outline.sorts.size(); i++) narrow_by_sort(recording, recording.sorts[i]);
  // To run the enclosing statement again covers this one, unless this one outlived it, as a cursor can.
  uint32 statement = recording.number;
  if (recording.enclosing != 0) statement = still_recording(scope, recording.enclosing) ? recording.enclosing : 0;
  for (std::size_t i = 0; i < outline.scans.size(); i++) {
    scope.record.use_statement(recording.use, outline.scans[i]->exact);
    if (recording.scans[i] != nullptr) recording.scans[i]->harvest(scope, statement, outline.repeats_stable);
  }
}

}  // namespace

void harvest(Recording& recording, bool rerunnable) {
  Scope& scope = *recording.scope;
  if (recording.started && !scope.refused()) {
    MemoryContext caller = MemoryContextSwitchTo(recording.work.state->es_query_cxt);
    const protocol::Instant duration = protocol::now() - recording.began;
    scope.uses.add_time(recording.use, duration);
    add_reads(recording, scope);
    const bool hashed = rerunnable && recording.result.usable && recording.finished;
    if (scope.in_checker) {
      if (recording.enclosing == 0) scope.result = hashed ? std::optional(recording.result.value) : std::nullopt;
    } else if (hashed && !scope.irreproducible) {
      add_statement(scope, recording.query,
                    {recording.number, recording.outline->shape, recording.result.value, duration});
    }
    MemoryContextSwitchTo(caller);
  }
  recording.scope = nullptr;
}

void harvest_whole(Scope& scope, const PlannedStmt* statement) {
  for (const auto* entry : pg::Each<RangeTblEntry>(statement->rtable)) {
    if (entry->rtekind == RTE_RELATION) add_whole_table(scope, entry->relid, pg::selected_columns(entry));
  }
}

void add_whole_table(Scope& scope, Oid oid, const Bitmapset* selected) {
  Relation table = table_open(oid, AccessShareLock);
  if (RELKIND_HAS_STORAGE(table->rd_rel->relkind) && RelationIsLogicallyLogged(table)) {
    Reliance reliance{};
    const bool any_update = note_system_columns(selected, table, reliance);
    reliance.apply(scope);
    scope.record.add_whole_read(oid, pg::Layout::of(table), any_update, all_columns(table));
  }
  table_close(table, NoLock);
}

}  // namespace cachematic::capture
