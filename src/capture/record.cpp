#include "capture/record.hpp"

#include "pg/values.hpp"

extern "C" {
#include <access/transam.h>
#include <access/xact.h>
}

namespace cachematic::capture {

namespace {

using protocol::Item;
using protocol::put;
using protocol::put_bytes;

constexpr std::size_t kMaxTokens = 32768;

}  // namespace

void describe_snapshot(Snapshot snapshot, pg::Array<TransactionId>& xids) {
  xids.clear();
  xids.push(snapshot->xmax);
  xids.append(snapshot->xip, snapshot->xcnt);
  // A snapshot leaves out its own transaction, which may yet write and commit before the scope is admitted.
  const TransactionId own = GetTopTransactionIdIfAny();
  if (TransactionIdIsValid(own) && TransactionIdPrecedes(own, snapshot->xmax)) xids.push(own);
  std::sort(xids.begin() + 1, xids.end());
}

Template Template::of(const pg::Form& form) {
  const std::string_view text = form.encode();
  return {form, text, protocol::hash(text)};
}

Template Template::whole(Oid table, const pg::Layout& layout, bool any_update, List* columns) {
  return of({table, layout, any_update, columns, columns, NIL, NIL, NIL, NIL});
}

void Record::open(MemoryContext memory, Snapshot snapshot) {
  memory_ = memory;
  items_ = pg::Buffer(memory);
  tokens_ = decltype(tokens_)(memory);
  templates_ = decltype(templates_)(memory);
  tables_ = decltype(tables_)(memory);
  widened_ = decltype(widened_)(memory);
  inner_keys_ = decltype(inner_keys_)(memory);
  oldest_ = current_ = written_ = Xids(memory);
  describe_snapshot(snapshot, oldest_);
}

void Record::hide(TransactionId xid) {
  if (!TransactionIdPrecedes(xid, oldest_[0]) || std::binary_search(oldest_.begin() + 1, oldest_.end(), xid)) return;
  oldest_.push(xid);
  std::sort(oldest_.begin() + 1, oldest_.end());
  predates_ = true;
}

void Record::add_tokens(std::span<const protocol::Token> tokens) {
  if (distinct_tokens_ > kMaxTokens) return;
  tokens_.append(tokens.data(), tokens.size());
  if (tokens_.size() < 2 * distinct_tokens_ + 256) return;
  tokens_.sort_unique();
  distinct_tokens_ = tokens_.size();
  if (distinct_tokens_ > kMaxTokens) {
    tokens_.clear();
    tokens_.push(protocol::kAnyDdl);
  }
}

void Record::use_snapshot(Snapshot snapshot) {
  describe_snapshot(snapshot, current_);
  if (current_.bytes() == written_.bytes()) return;
  if (TransactionIdPrecedes(current_[0], oldest_[0])) {
    oldest_[0] = current_[0];
    predates_ = true;
  }
  for (const TransactionId xid : current_.span().subspan(1)) hide(xid);
}

void Record::note_table(Oid table) {
  if (!tables_.contains(table)) tables_.push(table);
}

void Record::add_read(const Template& read, uint32 statement, std::string_view values) {
  if (items_.size() + read.text.size() + values.size() > kPreciseBytes) {
    add_whole_read(read.form.table, read.form.layout, read.form.any_update, read.form.columns);
    return;
  }
  note_table(read.form.table);
  append_read(read, statement, values);
}

void Record::append_read(const Template& read, uint32 statement, std::string_view values) {
  if (current_.bytes() != written_.bytes()) {
    put(items_, Item::kSnapshot);
    put_bytes(items_, current_.bytes());
    written_.clear();
    written_.append(current_.data(), current_.size());
  }
  const auto number = static_cast<uint32>(std::ranges::find(templates_, read.hash) - templates_.begin());
  if (number == templates_.size()) {
    templates_.push(read.hash);
    put(items_, Item::kTemplate);
    put_bytes(items_, read.text);
  }
  put(items_, Item::kRead);
  put(items_, protocol::ReadHead{number, statement, next_read_.use, next_read_.exact});
  put_bytes(items_, values);
}

void Record::add_whole_read(Oid table, const pg::Layout& layout, bool any_update, List* columns) {
  note_table(table);
  Widened* wide = std::ranges::find_if(
      widened_, [&](const Widened& at) { return at.table == table && at.layout.signature == layout.signature; });
  MemoryContext caller = MemoryContextSwitchTo(memory_);
  if (wide == widened_.end())
    wide = &widened_.push({table, {layout.signature, layout.full_rows, list_copy(layout.identity)}, false, NIL});
  wide->columns = list_concat_unique_int(wide->columns, columns);
  wide->any_update |= any_update;
  MemoryContextSwitchTo(caller);
}

void Record::add_statement(const protocol::StatementHead& head, std::string_view context, std::string_view text,
                           std::string_view parameters) {
  if (items_.size() + context.size() + text.size() + parameters.size() > kPreciseBytes) return;
  put(items_, Item::kStatement);
  put(items_, head);
  for (const std::string_view part : {context, text, parameters}) put_bytes(items_, part);
}

void Record::add_inner(std::string_view key, protocol::Ticket ticket) {
  if (full()) return;
  put(items_, Item::kInner);
  put(items_, ticket);
  inner_keys_.push(items_.size());
  put_bytes(items_, key);
}

std::string_view Record::inner_key(std::size_t n) const {
  return protocol::Reader(items_.bytes().substr(inner_keys_[n])).bytes();
}

std::string_view Record::close(pg::Buffer& head) {
  current_ = oldest_;
  use_statement(0, false);
  const auto rows_unknown = static_cast<char>(pg::Returned::kUnknown);
  for (const Widened& wide : widened_) {
    list_sort(wide.columns, list_int_cmp);
    append_read(Template::whole(wide.table, wide.layout, wide.any_update, wide.columns), 0, {&rows_unknown, 1});
  }
  // TRUNCATE finds its entries by token, even past the bound on tokens.
  for (const Oid table : tables_) tokens_.push(protocol::token(protocol::Object::kRelation, table));
  tokens_.sort_unique();
  put_bytes(head, oldest_.bytes());
  put_bytes(head, tokens_.bytes());
  return items_.bytes();
}

}  // namespace cachematic::capture
