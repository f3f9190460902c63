// What the launcher, invalidators and checkers have in common as background workers.
#pragma once

#include "pg/postgres.hpp"

extern "C" {
#include <postmaster/bgworker.h>
#include <storage/latch.h>
}

namespace cachematic::invalidator {

// `role` completes the backend type, "cachematic <role>", and the entry point, cachematic_<role>_main.
BackgroundWorker describe_worker(const char* role, Oid database);

// Null if no worker is free. The caller's latch is set when it starts and when it stops.
BackgroundWorkerHandle* start_worker(const char* role, Oid database);

// Frees the handle if its worker has stopped.
bool still_running(BackgroundWorkerHandle*& handle);

// SIGTERM ends the process at its next check for interrupts; SIGHUP waits for reload_if_asked().
void handle_signals();
bool reload_if_asked();

// Waits for the latch, or that long.
void doze(long milliseconds);

}  // namespace cachematic::invalidator
