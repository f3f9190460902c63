// What Cachematic is measured against: an output plugin and SQL functions that do nothing.
#include "postgres.h"

#include "fmgr.h"
#include "replication/logical.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_output_plugin_init(OutputPluginCallbacks* callbacks);

PG_FUNCTION_INFO_V1(do_nothing);
Datum do_nothing(PG_FUNCTION_ARGS) {
  PG_RETURN_BOOL(true);
}

static void on_begin(LogicalDecodingContext* context, ReorderBufferTXN* txn) {}
static void on_change(LogicalDecodingContext* context, ReorderBufferTXN* txn, Relation table,
                      ReorderBufferChange* change) {}
static void on_commit(LogicalDecodingContext* context, ReorderBufferTXN* txn, XLogRecPtr position) {}

void _PG_output_plugin_init(OutputPluginCallbacks* callbacks) {
  callbacks->begin_cb = on_begin;
  callbacks->change_cb = on_change;
  callbacks->commit_cb = on_commit;
}
