// The columns here are those of the functions in the SQL script, in order.
#include "insight/lister.hpp"

extern "C" {
#include <utils/timestamp.h>
}

namespace cachematic::insight {

namespace {

using invalidator::Read;
using invalidator::Store;
using protocol::Cursor;
using protocol::Listing;

constexpr std::size_t kMaxInnersShown = 100;
// A page that finds only free slots must end too.
constexpr std::size_t kMaxSteps = 20'000;

TimestampTz timestamp_of(protocol::Instant instant) {
  return GetCurrentTimestamp() + (instant - protocol::now()) / protocol::kMicrosecond;
}

void write_entry(PageWriter& out, Store& store, const core::Entry& entry) {
  std::int64_t reads = 0;
  for (const Read* read = invalidator::first_read(entry); read != nullptr; read = read->next_of_entry()) reads++;
  const core::Extras none;
  const core::Extras& extras = entry.extras != nullptr ? *entry.extras : none;
  core::String inners;
  std::size_t shown = 0;
  for (auto inner = extras.inners.begin(); inner != extras.inners.end() && shown++ < kMaxInnersShown; ++inner)
    protocol::put_bytes(inners, (*inner)->key());
  out.utf8(entry.key());
  out.utf8(store.statistics.names[entry.name].key);
  out.integer(timestamp_of(entry.admitted_at * protocol::kSecond));
  out.integer(extras.expires != protocol::kNever ? timestamp_of(extras.expires) : 0,
              extras.expires != protocol::kNever);
  out.integer(reads);
  out.bytes(protocol::Field::kUtf8s, inners);
  out.integer(static_cast<std::int64_t>(extras.outers.size()));
  out.real(entry.cost_us / 1e6);
  out.integer(entry.value_bytes, entry.value_bytes != 0);
  out.real(store.recent_requests(entry));
  out.real(store.graph().weight(entry));
  out.boolean(entry.maintained);
}

// False if the page filled first.
bool write_reads(PageWriter& out, Store& store, const core::Entry& entry, Cursor& cursor) {
  const Read* read = invalidator::first_read(entry);
  for (std::uint32_t skip = cursor.within; read != nullptr && skip > 0; skip--) read = read->next_of_entry();
  for (; read != nullptr; read = read->next_of_entry(), cursor.within++) {
    if (out.full()) return false;
    out.utf8(entry.key());
    out.read(&read->form->text, read->values());
    out.boolean(read->statement != 0);
    out.integer(static_cast<std::int64_t>(store.statistics.statements[read->use].key), read->use != 0);
  }
  cursor.within = 0;
  return true;
}

void write_drop(PageWriter& out, const Drop& drop) {
  out.integer(drop.at);
  out.utf8(drop.key);
  out.utf8(drop.name);
  out.integer(static_cast<std::int64_t>(drop.why.cause));
  out.integer(drop.why.table, OidIsValid(drop.why.table));
  out.integer(static_cast<std::int64_t>(drop.why.operation));
  out.integer(static_cast<std::int64_t>(drop.why.xid), drop.why.xid != 0);
  out.integer(drop.why.committed, drop.why.committed != 0);
  out.utf8(drop.inner);
  out.read(drop.form.get(), drop.values);
}

void write_statement(PageWriter& out, const StatementCounts& statement) {
  const StatementCounts::Counts& counts = statement.counts;
  out.integer(static_cast<std::int64_t>(statement.key), statement.key != 0);
  out.local_text(statement.text);
  out.integer(counts.calls);
  out.real(static_cast<double>(counts.duration) / protocol::kSecond);
  for (const std::int64_t count :
       {statement.live, counts.drops, counts.refusals, counts.rechecks, counts.rechecks_cleared})
    out.integer(count);
}

void write_tally(PageWriter& out, const Tally& tally) {
  out.integer(tally.hits);
  out.integer(tally.misses());
  out.integer(tally.admitted);
  out.integers(tally.refusals);
  out.integers(tally.drops);
  out.integers(tally.lags);
  out.real(tally.lag_seconds);
}

void write_advice(PageWriter& out, const Name& name) {
  const Evidence::Figures figures = name.evidence.figures();
  out.utf8(name.key);
  out.integer(static_cast<std::int64_t>(figures.calls));
  for (const auto figure :
       {std::optional(figures.hit_rate), figures.changeability, figures.shareability, figures.compute_seconds,
        std::optional(figures.hit_seconds), std::optional(figures.saved_seconds)}) {
    out.real(figure);
  }
  out.integer(figures.wants_full_rows, OidIsValid(figures.wants_full_rows));
  out.integer(figures.busy_column.first, OidIsValid(figures.busy_column.first));
  out.integer(figures.busy_column.second);
  out.boolean(figures.wants_ttl);
}

// Number 0 is shown, with no name, only once something has found no room.
void write_counted(PageWriter& out, Statistics& statistics, const protocol::PageRequest& request, std::size_t number) {
  const Listing listing = request.listing;
  const Name* name = statistics.names.at(number);
  if (name != nullptr && !name->more_than_a_key && !request.may_see_keys) name = nullptr;
  if (const StatementCounts* statement = statistics.statements.at(number);
      listing == Listing::kStatements && statement != nullptr) {
    if (number != 0 || statement->counts.calls > 0) write_statement(out, *statement);
  } else if (const TableCounts* table = statistics.tables.at(number); listing == Listing::kTables && table != nullptr) {
    if (number == 0 && table->tally.scopes() == 0) return;
    out.integer(table->key, number != 0);
    write_tally(out, table->tally);
  } else if (listing == Listing::kAdvice && name != nullptr && number != 0) {
    write_advice(out, *name);
  } else if (listing == Listing::kNames && name != nullptr &&
             (number != 0 || name->tally.hits + name->tally.misses() > 0)) {
    out.utf8(name->key);
    for (const std::int64_t count : {name->live, name->audits, name->mismatches}) out.integer(count);
    write_tally(out, name->tally);
  }
}

std::size_t end_of(Store& store, Listing listing) {
  switch (listing) {
    case Listing::kEntries:
    case Listing::kReads:
      return store.graph().slot_count();
    case Listing::kRecentDrops:
      return store.statistics.drop_count();
    case Listing::kStatements:
      return store.statistics.statements.size();
    case Listing::kTables:
      return store.statistics.tables.size();
    default:
      return store.statistics.names.size();
  }
}

}  // namespace

void PageWriter::append(const char* data, std::size_t size) {
  if (size > page_.fields.size() - page_.size) throw std::length_error("a row of a view is larger than a page");
  std::copy_n(data, size, page_.fields.data() + page_.size);
  page_.size += size;
}

void PageWriter::read(const core::String* form, std::string_view values) {
  if (form == nullptr) {
    for (int column = 0; column < 3; column++) null();
    return;
  }
  bytes(protocol::Field::kRead, std::exchange(last_form_, form) == form ? std::string_view() : *form);
  protocol::put_bytes(*this, values);
}

void list(Store& store, const protocol::PageRequest& request, std::string_view key, protocol::Page& page) {
  PageWriter out(page);
  Cursor& cursor = page.next = request.cursor;
  const Listing listing = request.listing;
  std::size_t end = end_of(store, listing);
  if (listing == Listing::kReset) {
    store.statistics.reset();
    end = 0;
  } else if (listing == Listing::kRecentDrops) {
    // Drops may come faster than they are listed, so this ends with those that there were at its beginning.
    if (cursor.place == 0) cursor.within = end - store.statistics.oldest_drop();
    end = std::min<std::size_t>(end, std::max(cursor.place, store.statistics.oldest_drop()) + cursor.within);
    cursor.place = std::max(cursor.place, store.statistics.oldest_drop());
  } else if (!key.empty()) {
    const core::Entry* entry = store.graph().find(key);
    cursor.place = entry != nullptr ? entry->slot : 0;
    end = entry != nullptr ? entry->slot + 1 : 0;
  }

  for (std::size_t steps = 0; cursor.place < end && !out.full() && steps < kMaxSteps; cursor.place++, steps++) {
    if (listing == Listing::kRecentDrops) {
      write_drop(out, store.statistics.drop(cursor.place));
      cursor.within--;
    } else if (listing != Listing::kEntries && listing != Listing::kReads) {
      write_counted(out, store.statistics, request, cursor.place);
    } else if (const core::Entry* entry = store.graph().at(cursor.place); entry == nullptr) {
      cursor.within = 0;
    } else if (listing == Listing::kEntries) {
      write_entry(out, store, *entry);
    } else if (!write_reads(out, store, *entry, cursor)) {
      break;
    }
  }
  cursor.done = cursor.place >= end;
}

}  // namespace cachematic::insight
