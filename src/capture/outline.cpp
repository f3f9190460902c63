#include "capture/outline.hpp"

#include "capture/annotation.hpp"
#include "pg/functions.hpp"

namespace cachematic::capture {

namespace {

using pg::as;

// Where a node stands in its plan.
struct Place {
  bool limited;  // a Limit above may stop it early
  bool reruns;   // it may run more than once
};

bool is_join(const Plan* plan) {
  return IsA(plan, NestLoop) || IsA(plan, HashJoin) || IsA(plan, MergeJoin);
}

bool scans_table(const Plan* plan) {
  return IsA(plan, SeqScan) || IsA(plan, SampleScan) || IsA(plan, IndexScan) || IsA(plan, IndexOnlyScan) ||
         IsA(plan, BitmapHeapScan) || IsA(plan, TidScan) || IsA(plan, TidRangeScan);
}

// Its rows come in an order that a value or a function gives, as those of unnest() do.
bool gives_a_sequence(const Plan* plan) {
  // SQL leaves the order of a UNION ALL open, but readers tell its totals apart by their places.
  for (const Plan* arm : pg::Each<Plan>(IsA(plan, Append) ? as<Append>(plan)->appendplans : NIL)) {
    if (!scans_table(arm)) return true;
  }
  return IsA(plan, ProjectSet) || IsA(plan, FunctionScan) || IsA(plan, TableFuncScan) || IsA(plan, ValuesScan) ||
         IsA(plan, RecursiveUnion);
}

// They read no rows, but have node numbers.
List* bitmap_inputs(const Plan* plan) {
  if (IsA(plan, BitmapOr)) return as<BitmapOr>(plan)->bitmapplans;
  return IsA(plan, BitmapAnd) ? as<BitmapAnd>(plan)->bitmapplans : NIL;
}

Place place_of_child(Plan* plan, const Plan* child, Place place) {
  const bool inner = child == plan->righttree;
  if (IsA(plan, Limit)) place.limited = true;
  // These read all of their input, or go back and forth in it.
  const bool whole_input = IsA(plan, Agg) && as<Agg>(plan)->aggstrategy != AGG_SORTED;
  if (whole_input || IsA(plan, Sort) || IsA(plan, Hash) || (inner && is_join(plan))) place.limited = false;
  if (inner && (IsA(plan, NestLoop) || IsA(plan, RecursiveUnion))) place.reruns = true;
  return place;
}

class Outliner {
 public:
  Outliner(Outline& outline, const PlannedStmt* statement) : outline_(outline), statement_(statement) {}

  void visit(Plan* plan, Place place) {
    check_stack_depth();
    outline_.node_count = std::max(outline_.node_count, plan->plan_node_id + 1);
    outline_.shape = outline_.shape * 31 + nodeTag(plan);
    reruns_ |= place.reruns;
    outline_.opaque |= IsA(plan, CustomScan);
    outline_.ordered |= gives_a_sequence(plan);
    outline_.plain &= scans_table(plan) || IsA(plan, BitmapIndexScan) || IsA(plan, BitmapOr) || IsA(plan, BitmapAnd) ||
                      IsA(plan, Gather) || IsA(plan, Append);
    for (const auto* start : pg::Each<SubPlan>(plan->initPlan)) {
      if (!place.reruns && subplan(start->plan_id)->extParam == nullptr) once_ = bms_add_member(once_, start->plan_id);
    }
    // Children first: a narrowing needs the scans below it.
    pg::each_child(plan, [&](Plan* child) { visit(child, place_of_child(plan, child, place)); });
    for (Plan* input : pg::Each<Plan>(bitmap_inputs(plan))) visit(input, place);
    if (scans_table(plan)) add_scan(as<Scan>(plan), place);
    if (is_join(plan)) outline_join(outline_, as<Join>(plan), place.reruns);
    if (IsA(plan, SetOp) && !place.reruns) outline_set_operation(outline_, as<SetOp>(plan));
    if (place.limited && (IsA(plan, Sort) || IsA(plan, IncrementalSort)))
      outline_sort(outline_, as<Sort>(plan), place.reruns);
  }

  void visit_subplans() {
    // A subplan is numbered after those inside it.
    for (int id = list_length(statement_->subplans); id > 0; id--) {
      if (Plan* plan = subplan(id)) visit(plan, {false, !bms_is_member(id, once_)});
      outline_.plain = false;
    }
  }

  bool reruns() const { return reruns_; }

 private:
  Plan* subplan(int id) const { return pg::nth<Plan>(statement_->subplans, id - 1); }

  void add_scan(Scan* plan, Place place) {
    const bool sorted = (outline_.reliance.flags & Mentions::kSorted) != 0;
    ScanOutline* scan = outline_scan(plan, statement_, outline_.reliance, sorted);
    if (scan == nullptr) return;
    if (place.limited) outline_index_order(*scan, plan);
    outline_.scans.push(scan);
    while (outline_.scan_at.size() <= static_cast<std::size_t>(scan->node)) outline_.scan_at.push(0);
    outline_.scan_at[scan->node] = static_cast<int>(outline_.scans.size());
  }

  Outline& outline_;
  const PlannedStmt* statement_;
  Bitmapset* once_ = nullptr;  // the subplans that run at most once
  bool reruns_ = false;
};

bool only_passes_columns_on(const Plan* plan) {
  for (const auto* target : pg::Each<TargetEntry>(plan->targetlist)) {
    if (!IsA(target->expr, Var) && !IsA(target->expr, Const)) return false;
  }
  return true;
}

bool only_immutable(const Mentions& mentions) {
  constexpr uint32 kInputs =
      Mentions::kClock | Mentions::kSample | Mentions::kSession | Mentions::kObjectNames | Mentions::kRole;
  const auto immutable = [](Oid function) { return pg::describe_function(function).immutable; };
  return (mentions.flags & kInputs) == 0 && std::ranges::all_of(mentions.called, immutable) &&
         std::ranges::all_of(mentions.operators, immutable);
}

Outline& build(const PlannedStmt* statement) {
  Outline& outline = *pg::make<Outline>();
  outline.memory = CurrentMemoryContext;
  outline.catalog_version = pg::catalog_version();
  outline.naming_context = naming_context();
  const Mentions mentions = mentions_of(statement);
  outline.digest = mentions.digest;
  outline.reliance = Reliance::of(statement, mentions);
  if (outline.reliance.unwatchable != nullptr) return outline;
  outline.ordered = (outline.reliance.flags & Mentions::kSorted) != 0;

  // Sorting the rows of a plain read leaves it plain.
  Plan* root = statement->planTree;
  outline.plain = true;
  if (IsA(root, Sort)) {
    outline.node_count = root->plan_node_id + 1;
    root = root->lefttree;
  }
  Outliner outliner(outline, statement);
  outliner.visit(root, {false, false});
  outliner.visit_subplans();
  outline.stable = outline.repeats_stable = outliner.reruns() && !only_immutable(mentions);
  outline.plain &= !outline.reliance.runs_users_code && only_passes_columns_on(root);
  for (ScanOutline* scan : outline.scans) {
    scan->read = Template::of(scan->read.form);
    scan->index_columns = NIL;
    outline.plain &= scan->exact;
    outline.stable |= std::ranges::any_of(scan->arguments, &Argument::stable);
    outline.shape = static_cast<uint32>(protocol::hash(scan->read.hash, outline.shape));
  }
  for (const Oid function : mentions.called) outline.shape = outline.shape * 31 + function;
  return outline;
}

// Direct-mapped by the plan's number. A plan earns its place by running twice, so that one-off plans displace nothing.
struct Cached {
  uint64 plan;
  uint64 candidate;
  Outline* outline;
};
std::array<Cached, 512> cache;

}  // namespace

Outline& outline_of(const PlannedStmt* statement) {
  const uint64 plan = Annotation::of(statement).plan;
  if (plan == 0) return build(statement);
  Cached& place = cache[plan % cache.size()];
  if (place.plan == plan && place.outline->catalog_version == pg::catalog_version() &&
      place.outline->naming_context == naming_context()) {
    return *place.outline;
  }
  if ((place.plan != plan && place.candidate != plan) || (place.outline != nullptr && place.outline->users > 0)) {
    place.candidate = plan;
    return build(statement);
  }

  // An error while building frees it with the query.
  MemoryContext memory = AllocSetContextCreate(CurrentMemoryContext, "cachematic outline", ALLOCSET_START_SMALL_SIZES);
  MemoryContext caller = MemoryContextSwitchTo(memory);
  Outline& outline = build(statement);
  MemoryContextSwitchTo(caller);
  if (place.outline != nullptr) MemoryContextDelete(place.outline->memory);
  MemoryContextSetParent(memory, TopMemoryContext);
  place = {plan, 0, &outline};
  return outline;
}

}  // namespace cachematic::capture
