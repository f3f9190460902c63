// The logical decoding output plugin. It writes no output: it hands each change to the decoder in this process.
#include "invalidator/decoder.hpp"

extern "C" {
#include <replication/output_plugin.h>

void _PG_output_plugin_init(OutputPluginCallbacks* callbacks);  // NOLINT(bugprone-reserved-identifier)
}

namespace {

using cachematic::invalidator::Decoder;
using cachematic::pg::entry;

void on_startup(LogicalDecodingContext* /*context*/, OutputPluginOptions* options, bool /*creating*/) {
  if (Decoder::running == nullptr) {
    ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
                    errmsg("the output plugin \"cachematic\" serves its own invalidator only")));
  }
  options->output_type = OUTPUT_PLUGIN_BINARY_OUTPUT;
}

void on_change(LogicalDecodingContext* /*context*/, ReorderBufferTXN* transaction, Relation table,
               ReorderBufferChange* change) {
  entry([&] { Decoder::running->on_change(*transaction, table, *change); });
}

void on_truncate(LogicalDecodingContext* /*context*/, ReorderBufferTXN* transaction, int count, Relation* tables,
                 ReorderBufferChange* /*change*/) {
  entry([&] {
    for (Relation table : std::span(tables, count)) Decoder::running->on_truncate(*transaction, table);
  });
}

}  // namespace

void _PG_output_plugin_init(OutputPluginCallbacks* callbacks) {  // NOLINT(bugprone-reserved-identifier)
  callbacks->startup_cb = on_startup;
  callbacks->begin_cb = [](LogicalDecodingContext*, ReorderBufferTXN*) {};
  callbacks->change_cb = on_change;
  callbacks->truncate_cb = on_truncate;
  callbacks->commit_cb = [](LogicalDecodingContext*, ReorderBufferTXN*, XLogRecPtr) {};
}
