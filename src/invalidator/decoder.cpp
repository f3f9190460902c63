#include "invalidator/decoder.hpp"

#include "pg/shared.hpp"

extern "C" {
#include <access/xact.h>
#include <replication/decode.h>
#include <replication/message.h>
#include <replication/snapbuild.h>
#include <storage/procarray.h>
#include <storage/standbydefs.h>
#include <utils/inval.h>
}

namespace cachematic::invalidator {

Decoder* Decoder::running = nullptr;

namespace {

constexpr std::size_t kMaxKnownTables = 100'000;

// A record that ends a transaction.
struct Ending {
  TransactionId xid;
  bool commit;
  TimestampTz time;
};

std::optional<Ending> ending_in(XLogReaderState* record) {
  if (XLogRecGetRmid(record) != RM_XACT_ID) return std::nullopt;
  const uint8 info = XLogRecGetInfo(record);
  const uint8 kind = info & XLOG_XACT_OPMASK;
  if (kind == XLOG_XACT_COMMIT || kind == XLOG_XACT_COMMIT_PREPARED) {
    xl_xact_parsed_commit parsed;
    ParseCommitRecord(info, reinterpret_cast<xl_xact_commit*>(XLogRecGetData(record)), &parsed);
    return Ending{kind == XLOG_XACT_COMMIT ? XLogRecGetXid(record) : parsed.twophase_xid, true, parsed.xact_time};
  }
  if (kind == XLOG_XACT_ABORT || kind == XLOG_XACT_ABORT_PREPARED) {
    xl_xact_parsed_abort parsed;
    ParseAbortRecord(info, reinterpret_cast<xl_xact_abort*>(XLogRecGetData(record)), &parsed);
    return Ending{kind == XLOG_XACT_ABORT ? XLogRecGetXid(record) : parsed.twophase_xid, false, 0};
  }
  return std::nullopt;
}

core::Vector<TransactionId> open_writers() {
  const RunningTransactions running = pg::call([] {
    RunningTransactions found = GetRunningTransactionData();
    LWLockRelease(XidGenLock);
    LWLockRelease(ProcArrayLock);
    return found;
  });
  return {running->xids, running->xids + running->xcnt};
}

}  // namespace

Decoder::Decoder(Owner& owner, Recent& recent) : owner_(owner), recent_(recent) {
  running = this;
  pg::call([&] {
    scratch_ = AllocSetContextCreate(TopMemoryContext, "cachematic decoding", ALLOCSET_DEFAULT_SIZES);
    CacheRegisterRelcacheCallback(on_relation_change, PointerGetDatum(this));
  });
}

void Decoder::await_transactions(core::Vector<TransactionId> xids) {
  for (const TransactionId xid : xids) {
    while (pg::call([&] { return TransactionIdIsInProgress(xid); })) {
      const int pid = BackendXidGetPid(xid);
      owner_.wait(false,
                  "waiting for write transaction " + std::to_string(xid) +
                      (pid != 0 ? " of process " + std::to_string(pid) : std::string(", which is prepared,")) +
                      " to end",
                  "Commit it or roll it back. See pg_stat_activity and pg_prepared_xacts.");
    }
  }
}

// As DecodingContextFindStartpoint(), but the waiting is ours, so that Redis and the status are looked after meanwhile.
void Decoder::find_start() {
  XLogReaderState* record = context_->reader;
  core::Vector<TransactionId> passed_over;
  while (!DecodingContextReady(context_)) {
    while (record->EndRecPtr >= pg::call(slot::flush_all))
      owner_.wait(false, "waiting for a consistent point in the log", "");
    pg::call([&] { slot::read_record(context_); });
    if (XLogRecGetRmid(record) == RM_STANDBY_ID && (XLogRecGetInfo(record) & ~XLR_INFO_MASK) == XLOG_RUNNING_XACTS &&
        SnapBuildCurrentState(context_->snapshot_builder) < SNAPBUILD_FULL_SNAPSHOT) {
      const auto* running = reinterpret_cast<xl_running_xacts*>(XLogRecGetData(record));
      await_transactions({running->xids, running->xids + running->xcnt});
    }
    if (const auto ending = ending_in(record)) passed_over.push_back(ending->xid);
    decode_record();
  }
  // Their commits will not be decoded, so no scope may be admitted that could have missed them.
  await_transactions(std::move(passed_over));
}

void Decoder::start() {
  // First without a slot, which would hold WAL meanwhile.
  await_transactions(open_writers());
  while (!pg::call(slot::any_free)) {
    owner_.wait(true, "no replication slot is free",
                "Drop an unused slot, or raise max_replication_slots and restart the server.");
  }
  context_ = pg::call(slot::create);
  recent_.mark_time();
  find_start();
  recent_.start();
}

// Notices are read from the raw log rather than by the plugin, which is shown those of this database only.
void Decoder::take_notice(XLogReaderState* record) {
  const auto* message = reinterpret_cast<xl_logical_message*>(XLogRecGetData(record));
  if (!message->transactional || strcmp(message->message, protocol::kNoticePrefix) != 0) return;
  const std::string_view text(message->message + message->prefix_size, message->message_size);
  const TransactionId xid = XLogRecGetXid(record);
  const auto notice = protocol::read_notice(text, xid, pg::shared->secret);
  if (!notice || (notice->database != MyDatabaseId && notice->database != protocol::kEveryDatabase)) return;
  notices_[xid].emplace_back(text.substr(0, text.size() - sizeof(protocol::Signature)));
}

void Decoder::deliver_notices(TransactionId xid, TimestampTz time) {
  Commit& commit = recent_.open(xid, time);
  for (const core::String& body : notices_[xid]) {
    const protocol::Notice notice = protocol::read_notice_body(body).value();
    const protocol::Packed<protocol::Token> tokens(notice.tokens);
    for (std::size_t i = 0; i < tokens.size(); i++) commit.tokens.push_back(tokens[i]);
    commit.keys.append(notice.keys);
    commit.flush |= notice.flush;
    commit.prepared |= notice.prepared;
  }
  if (!commit.tokens.empty()) commit.tokens.push_back(protocol::kAnyDdl);
  std::ranges::sort(commit.tokens);
}

void Decoder::decode_record() {
  XLogReaderState* record = context_->reader;
  if (XLogRecGetRmid(record) == RM_LOGICALMSG_ID) take_notice(record);
  const std::optional<Ending> ending = notices_.empty() ? std::nullopt : ending_in(record);
  // So set, the server notes the commit and forgets its changes.
  context_->fast_forward = take_plain_commit(record);
  pg::call([&] {
    CHECK_FOR_INTERRUPTS();
    LogicalDecodingProcessRecord(context_, record);
  });
  if (ending && notices_.contains(ending->xid)) {
    if (ending->commit) deliver_notices(ending->xid, ending->time);
    notices_.erase(ending->xid);
  }
  recent_.close();
  if (++steps_ % kStepsPerTick == 0) owner_.tick();
}

void Decoder::decode_until(XLogRecPtr end) {
  constexpr XLogRecPtr kAdvanceEvery = 256 << 10U;
  recent_.mark_time();
  while (position() < end) {
    pg::call([&] { slot::read_record(context_); });
    decode_record();
    if (unmatched_bytes_ > kMaxUnmatchedBytes) {
      unmatched_bytes_ = 0;
      owner_.match_backlog();
    }
    if (position() > advanced_ + kAdvanceEvery) {
      pg::call([&] { slot::advance(context_); });
      advanced_ = position();
    }
  }
  unmatched_bytes_ = 0;
  if (const protocol::Instant now = protocol::now(); position() > advanced_ && now > advanced_at_ + protocol::kSecond) {
    pg::call([&] { slot::advance(context_); });
    advanced_ = position();
    advanced_at_ = now;
  }
  // Dropped tables would stay here for ever.
  if (tables_.size() <= kMaxKnownTables) return;
  absl::erase_if(tables_, [](const auto& table) { return !table.second.wanted; });
  absl::erase_if(files_, [&](const auto& file) { return !tables_.contains(file.second); });
}

}  // namespace cachematic::invalidator
