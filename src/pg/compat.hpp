// Every use of a server interface that is known to differ between major versions.
#pragma once

#include "pg/postgres.hpp"

extern "C" {
#include <access/htup.h>
#include <executor/executor.h>
#include <nodes/nodeFuncs.h>
#include <replication/reorderbuffer.h>
#include <replication/slot.h>
#include <storage/proc.h>
}

#if PG_VERSION_NUM / 10000 != 15
#error "Cachematic is built and tested with PostgreSQL 15 only"
#endif

namespace cachematic::pg {

// 17: MyProcNumber.
inline int my_number() {
  return MyProc->pgprocno;
}
inline Latch* latch_of(int number) {
  return &ProcGlobal->allProcs[number].procLatch;
}

// 16: these move to RTEPermissionInfo, which partitions lack.
inline Bitmapset* selected_columns(const RangeTblEntry* entry) {
  return entry->selectedCols;
}
inline bool named_by_query(const RangeTblEntry* entry) {
  return entry->requiredPerms != 0;
}
inline Oid checked_as(const RangeTblEntry* entry) {
  return entry->checkAsUser;
}

// 17: decoded rows are HeapTuples.
inline HeapTuple decoded_row(ReorderBufferTupleBuf* row) {
  return row == nullptr ? nullptr : &row->tuple;
}

// 17: two more arguments.
inline void create_temporary_slot(const char* name) {
  ReplicationSlotCreate(name, true, RS_TEMPORARY, false);
}

// 18: the hook loses execute_once.
#define CACHEMATIC_RUN_PARAMETERS QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define CACHEMATIC_RUN_ARGUMENTS query, direction, count, once

// A plan that seems to have run already runs without them. Early minor versions go by `once` instead, and raise an
// error if it is true of such a plan.
inline void forgo_parallel_workers(QueryDesc* query, bool& once) {
  query->already_executed = true;
  once = false;
}

// 16: walkers get prototypes. Until then they are declared without parameters, which C++ reads as "none".
template <class Result, class Context>
auto untyped(Result (*function)(Node*, Context*)) {
  return reinterpret_cast<Result (*)()>(reinterpret_cast<void (*)()>(function));
}
template <class Context>
bool walk(Node* node, bool (*walker)(Node*, Context*), Context* context) {
  return expression_tree_walker(node, untyped(walker), context);
}
template <class Context>
bool walk(Query* query, bool (*walker)(Node*, Context*), Context* context) {
  return query_tree_walker(query, untyped(walker), context, 0);
}
template <class Context>
Node* mutate(Node* node, Node* (*mutator)(Node*, Context*), Context* context) {
  return expression_tree_mutator(node, untyped(mutator), context);
}
template <class Context>
bool walk(PlanState* node, bool (*walker)(PlanState*, Context*), Context* context) {
  return planstate_tree_walker(node, reinterpret_cast<bool (*)()>(reinterpret_cast<void (*)()>(walker)), context);
}

}  // namespace cachematic::pg
