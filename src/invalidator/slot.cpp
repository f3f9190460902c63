#include "invalidator/slot.hpp"

extern "C" {
#include <access/xlog.h>
#include <access/xlog_internal.h>
#include <access/xlogutils.h>
#include <storage/fd.h>
#include <utils/guc.h>
}

#include <sys/stat.h>

namespace cachematic::invalidator::slot {

namespace {

constexpr const char* kPlugin = "cachematic";

// The end of the last record, where GetXLogInsertRecPtr() gives the start of the next, perhaps past a page header.
XLogRecPtr end_of_log() {
  const XLogRecPtr next = GetXLogInsertRecPtr();
  if (XLogSegmentOffset(next, wal_segment_size) == SizeOfXLogLongPHD) return next - SizeOfXLogLongPHD;
  return next % XLOG_BLCKSZ == SizeOfXLogShortPHD ? next - SizeOfXLogShortPHD : next;
}

// A flush can stop inside a record. The server's reader would then sleep until someone flushed the rest.
int read_page(XLogReaderState* reader, XLogRecPtr page, int wanted, XLogRecPtr record, char* buffer) {
  if (page + wanted > GetFlushRecPtr(nullptr)) flush_all();
  return read_local_xlog_page(reader, page, wanted, record, buffer);
}

template <class Visit>
void each_slot(Visit visit) {
  LWLockAcquire(ReplicationSlotControlLock, LW_SHARED);
  for (ReplicationSlot& slot : std::span(ReplicationSlotCtl->replication_slots, max_replication_slots)) visit(slot);
  LWLockRelease(ReplicationSlotControlLock);
}

}  // namespace

bool any_free() {
  bool found = false;
  each_slot([&](const ReplicationSlot& slot) { found |= !slot.in_use; });
  return found;
}

LogicalDecodingContext* create() {
  // Where the server keeps a list of allowed plugins, ours is on it for this process alone.
  if (GetConfigOption("output_plugin_libraries", true, false) != nullptr) {
    SetConfigOption("output_plugin_libraries", kPlugin, PGC_SUSET, PGC_S_OVERRIDE);
  }
  CheckLogicalDecodingRequirements();
  pg::create_temporary_slot(psprintf("cachematic_%u_%d", MyDatabaseId, MyProcPid));
  XLogReaderRoutine routine{read_page, wal_segment_open, wal_segment_close};
  LogicalDecodingContext* context =
      CreateInitDecodingContext(kPlugin, NIL, false, InvalidXLogRecPtr, &routine, nullptr, nullptr, nullptr);
  XLogBeginRead(context->reader, MyReplicationSlot->data.restart_lsn);
  return context;
}

void read_record(LogicalDecodingContext* context) {
  char* problem = nullptr;
  if (XLogReadRecord(context->reader, &problem) == nullptr) {
    elog(ERROR, "could not read the log: %s", problem != nullptr ? problem : "no record");
  }
}

XLogRecPtr flush_all() {
  return flush_to(end_of_log());
}

XLogRecPtr flush_to(XLogRecPtr position) {
  if (position > GetFlushRecPtr(nullptr)) XLogFlush(position);
  return GetFlushRecPtr(nullptr);
}

// The server keeps restart_lsn back for the oldest open transaction, so that decoding could begin again. A temporary
// slot never does: what it has read of that transaction is in the reorder buffer.
void advance(LogicalDecodingContext* context) {
  ReplicationSlot* slot = MyReplicationSlot;
  SpinLockAcquire(&slot->mutex);
  slot->candidate_restart_lsn = slot->candidate_restart_valid = InvalidXLogRecPtr;
  slot->data.restart_lsn = std::max(slot->data.restart_lsn, context->reader->ReadRecPtr);
  SpinLockRelease(&slot->mutex);
  LogicalConfirmReceivedLocation(context->reader->EndRecPtr);
  ReplicationSlotsComputeRequiredLSN();
}

uint64 wal_held_by(int pid) {
  XLogRecPtr from = InvalidXLogRecPtr;
  each_slot([&](ReplicationSlot& slot) {
    if (!slot.in_use || slot.active_pid != pid) return;
    SpinLockAcquire(&slot.mutex);
    from = slot.data.restart_lsn;
    SpinLockRelease(&slot.mutex);
  });
  return XLogRecPtrIsInvalid(from) ? 0 : GetXLogInsertRecPtr() - from;
}

uint64 spilled_by(int pid) {
  NameData name{};
  each_slot([&](ReplicationSlot& slot) {
    if (slot.in_use && slot.active_pid == pid) name = slot.data.name;
  });
  // The slot and its files can go at any moment.
  const char* folder = psprintf("pg_replslot/%s", NameStr(name));
  DIR* files = NameStr(name)[0] != '\0' ? AllocateDir(folder) : nullptr;
  if (files == nullptr) return 0;
  uint64 bytes = 0;
  while (const dirent* file = ReadDirExtended(files, folder, DEBUG1)) {
    struct stat facts {};
    if (fstatat(dirfd(files), file->d_name, &facts, 0) == 0) bytes += facts.st_size;
  }
  FreeDir(files);
  return bytes;
}

// The process has been told to exit, and reads no further record if it ever runs again.
void disown(int pid) {
  each_slot([&](ReplicationSlot& slot) {
    if (!slot.in_use || slot.active_pid != pid) return;
    SpinLockAcquire(&slot.mutex);
    slot.data.restart_lsn = InvalidXLogRecPtr;
    slot.data.catalog_xmin = slot.effective_catalog_xmin = InvalidTransactionId;
    SpinLockRelease(&slot.mutex);
  });
  ReplicationSlotsComputeRequiredLSN();
  ReplicationSlotsComputeRequiredXmin(false);
}

}  // namespace cachematic::invalidator::slot
