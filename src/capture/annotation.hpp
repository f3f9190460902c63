// The planner hook. Planning folds and inlines functions, so a plan no longer shows all that its query relied on; and
// a cached plan may be made long before the scope that runs it. So the plan carries notes on its query.
#pragma once

#include "capture/mentions.hpp"

namespace cachematic::capture {

struct Annotation {
  bool present;
  bool trivial;  // no table, and Mentions::trivial()
  uint64 plan;   // the same only for copies of a plan; 0 for one that runs once

  static Annotation of(const PlannedStmt* statement);
};

// Everything that the statement mentions, with or without an annotation.
Mentions mentions_of(const PlannedStmt* statement);

void install_planner_hook();

// From now on this session's plans are annotated. Those made before are discarded.
void start_annotating();

// Has the plans made again that a scope must see being made.
void expire_marked_plans();

// EXECUTE evaluates its arguments outside any plan, before it plans or starts its statement.
void evaluating_arguments(bool now);

// Called as any function is about to run.
void note_function_run(Oid function);

}  // namespace cachematic::capture
