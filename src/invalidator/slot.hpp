// The invalidator's temporary replication slot, and the reading of WAL through it.
#pragma once

#include "pg/compat.hpp"

extern "C" {
#include <replication/logical.h>
}

// All of these may raise an ERROR.
namespace cachematic::invalidator::slot {

bool any_free();
LogicalDecodingContext* create();
void read_record(LogicalDecodingContext* context);

// Flushes the log up to its present end, or up to `position`, and gives how far it can now be read.
XLogRecPtr flush_all();
XLogRecPtr flush_to(XLogRecPtr position);

// Lets the server recycle all that has been read.
void advance(LogicalDecodingContext* context);

// For the launcher, about another process's slot: how many bytes it holds of WAL, and of open transactions' changes on
// disk; and to make it hold no WAL.
uint64 wal_held_by(int pid);
uint64 spilled_by(int pid);
void disown(int pid);

}  // namespace cachematic::invalidator::slot
