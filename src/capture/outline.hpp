// What to record while a plan runs, worked out once for each plan: a template for each scan, and the ways in which
// joins and limits can narrow it. Nodes are named by plan_node_id, so an outline serves every copy of its plan.
#pragma once

#include "capture/evaluable.hpp"
#include "capture/reliance.hpp"
#include "pg/values.hpp"

namespace cachematic::capture {

// Where the value of a template's argument comes from.
struct Argument {
  enum class Source : std::uint8_t {
    kConstant,
    kExternal,  // a parameter of the statement
    kComputed,  // an expression without columns, the same for the whole execution
    kLoop,      // set by another node, anew for each run of the scan
    kNarrowing  // a key set or bound, known only afterwards
  };
  Source source;
  bool stable;  // computed by a function that is not immutable
  pg::Storage storage;
  Node* expression;
};

// When a loop takes too many values, or a list is too long, a key set stands in for the argument.
struct StandIn {
  int argument;
  int set;
  Hasher hasher;  // for the value, or for the list's elements
};

// A narrowing on a bare column. The rows that it excludes are left out of those that the scan is said to have returned.
struct RowFilter {
  AttrNumber column;
  int argument;
  Hasher hasher;  // for a key set; else the collation alone, and:
  Oid order;
  bool nulls_first;
};

struct ScanOutline {
  int node;
  Template read;
  bool exact;  // the conditions are the scan's whole predicate
  bool loops;  // some argument is kLoop
  pg::Array<Argument> arguments;
  pg::Array<StandIn> stand_ins;
  pg::Array<RowFilter> filters;
  // For an index scan that a limit may cut short: where in its slot the order's keys are, and their first argument.
  pg::Array<AttrNumber> order_columns;
  int order_argument;

  List* index_columns;  // while the outline is built: the target list that INDEX_VAR refers to

  Param* add_argument(Argument::Source source, Node* expression, Oid type, Oid collation);
  // An expression of the scan node, as one of the template.
  Node* in_table_terms(Node* expression) const;
  // These give the number of the (first) new argument.
  int add_key_test(Node* expression, Hasher hasher);
  int add_bound(List* expressions, List* orders, const Oid* collations);
};

struct Target {
  int scan;  // in Outline::scans
  int argument;
  int keys;  // how many sort keys, for a bound
};

// One equality of a join, from the side that produces its keys.
struct JoinKey {
  Node* expression;  // over OUTER_VAR, the side's row
  Hasher hasher;
  pg::Array<Target> targets;  // scans on the other side
};

struct SideOutline {
  int node;  // whose rows are the side's
  // Only the rows that the join took matter, so the side need not have run to its end.
  bool prefix_suffices;
  pg::Array<JoinKey> keys;
};

struct JoinOutline {
  int node;
  bool reruns;
  std::array<SideOutline, 2> sides;  // outer, inner
};

struct SortOutline {
  int node;
  bool reruns;  // then it has one target, with a run for each of its own
  pg::Array<AttrNumber> columns;
  pg::Array<Target> targets;
};

struct Outline {
  MemoryContext memory;
  int users;  // recordings; only one with none may be freed
  uint64 catalog_version, naming_context;

  Reliance reliance;
  uint64 digest;
  uint32 shape;
  bool opaque;   // a custom scan hides what it reads
  bool plain;    // one exact scan and nothing else, so any match is certain
  bool ordered;  // the order of its rows is part of its answer
  // It runs some node more than once, and not all that it calls is immutable.
  bool repeats_stable;
  bool stable;  // that, or some scan has a stable argument
  int node_count;
  pg::Array<ScanOutline*> scans;
  pg::Array<JoinOutline> joins;
  pg::Array<SortOutline> sorts;
  pg::Array<int> scan_at;  // by node: 1 + its place in `scans`, or 0
};

// From the cache, or else made in the current memory context.
Outline& outline_of(const PlannedStmt* statement);

// scan_outline.cpp. Null for a scan of anything whose changes are not decoded.
ScanOutline* outline_scan(Scan* scan, const PlannedStmt* statement, Reliance& reliance, bool sorted);
List* all_columns(Relation table);
// Adds what the system columns among these rely on. True if every update changes one of them.
bool note_system_columns(const Bitmapset* columns, Relation table, Reliance& reliance);

// narrowing.cpp
void outline_join(Outline& outline, Join* join, bool reruns);
void outline_set_operation(Outline& outline, SetOp* operation);
void outline_sort(Outline& outline, Sort* sort, bool reruns);
void outline_index_order(ScanOutline& outline, Scan* scan);

}  // namespace cachematic::capture
