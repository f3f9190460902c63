// Follows one execution of a plan in a scope, by taps on the nodes that its outline names.
#pragma once

#include "capture/scan_log.hpp"
#include "capture/statement.hpp"

namespace cachematic::capture {

struct SideLog {
  PlanState* node;
  ExprState** computed;  // for each key that is no bare column
  KeyLog* keys;
  uint64 rows;
  bool complete;  // it reached its end, with the parameters that it has now
  bool spoiled;   // its keys cannot narrow the other side
};

struct JoinLog {
  const JoinOutline* outline;
  PlanState* node;
  bool ran;  // since its last rescan
  std::array<SideLog, 2> sides;
};

struct SortLog {
  const SortOutline* outline;
  TupleTableSlot* last;  // the last row that it gave, unless it reached its end
  uint32 rows;
};

struct Recording;

struct Tap {
  Recording* recording;
  PlanState* node;
  ExecProcNodeMtd untapped;
  // What the node is; it can be several.
  ScanLog* scan;
  JoinLog* join;
  JoinLog* side_of;
  int side;
  SortLog* sort;
  bool root;
  bool awaits_rescan;
};

// Lives in the query's memory.
struct Recording {
  Recording* next;
  Scope* scope;  // null once harvested or forgotten: then the taps find nothing to do
  uint64 scope_serial;
  QueryDesc* query;
  Outline* outline;
  int* pins;  // the outline's users, if it is a cached one
  Workspace work;
  uint32 number;     // among the scope's statements
  uint32 enclosing;  // the outermost statement that was running as this one started, or 0
  uint16 use;
  protocol::Instant began;
  bool started, finished;
  uint64 context;  // the digest of the role and settings at its first run, if it may have another
  ResultHash result;
  Tap** taps;  // by node
  ScanLog** scans;
  JoinLog* joins;
  SortLog* sorts;
  MemoryContextCallback on_free;
};

void start_recording(Scope& scope, QueryDesc* query, uint32 enclosing, uint16 use);
Recording* find_recording(const EState* state);
bool still_recording(const Scope& scope, uint32 number);
// Ends a run of the join: a side that is not complete by now is spoiled.
void settle(JoinLog& join);

// harvest.cpp: adds the reads so far to the scope, and stops. `rerunnable` says that the statement has just run from
// start to end, so the session is as it found it.
void harvest(Recording& recording, bool rerunnable);
// Adds the statement's tables whole, for one that could not be followed.
void harvest_whole(Scope& scope, const PlannedStmt* statement);
void add_whole_table(Scope& scope, Oid table, const Bitmapset* selected = nullptr);

void harvest_recordings(Scope& scope);
void forget_recordings(const Scope& scope);

}  // namespace cachematic::capture
