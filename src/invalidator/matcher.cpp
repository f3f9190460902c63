#include "invalidator/matcher.hpp"

namespace cachematic::invalidator {

bool Matcher::is_guess(const Read& read, const Change& change) {
  return change.partial() &&
         static_cast<pg::Returned>(read.form->bind(read.values(), evaluator_)[0]) != pg::Returned::kListed;
}

AttrNumber Matcher::sole_column(const Read& read, const Change& change, const Shape& shape) {
  const List* columns = read.form->form.columns;
  if (change.partial() || change.operation != Operation::kUpdate || list_length(columns) < 3) return 0;
  int found = 0;
  for (int n = 1; n <= shape.columns->natts; n++) {
    if (TupleDescAttr(shape.columns, n - 1)->attisdropped) continue;
    ListCell cell{.int_value = n};
    const List one{T_IntList, 1, 1, &cell};
    if (!list_member_int(columns, n) || (change.may_touch(&one) && std::exchange(found, n) != 0)) return 0;
  }
  return static_cast<AttrNumber>(found);
}

void Matcher::drop_table(const Commit& commit, Oid table, Operation operation) {
  const protocol::Token token = protocol::token(protocol::Object::kRelation, table);
  store_.doom_relying_on({&token, 1}, {Cause::kChange, table, operation, commit.xid, commit.time});
  store_.sweep();
}

void Matcher::match_row(const Commit& commit, const RowChange& row) {
  const TableChanges& changes = commit.tables[row.table];
  const uint32 layout = changes.shape->layout.signature;
  // The DDL that changed the layout sends a notice, but that may come later in this very transaction.
  if (store_.templates().has_other_layouts(changes.table, layout)) drop_table(commit, changes.table, row.operation);
  Table* table = store_.templates().find(changes.table, layout);
  const bool held = maintainer_.watches(changes.table);
  if (table == nullptr && !held) return;

  evaluator_.reset();
  std::optional<Change> change;
  if (!evaluator_.attempt([&] { change.emplace(*changes.shape, row); }))
    return drop_table(commit, changes.table, row.operation);
  candidates_.clear();
  if (table != nullptr) table->find(*change, evaluator_, candidates_);
  if (held || !maintainer_.empty()) maintainer_.on_change(commit, changes, *change, candidates_);
  for (const Read* read : candidates_) {
    if (read->entry->doomed || read->entry->maintained || doubts_.absorbs(*read, commit)) continue;
    if (!read->form->affects(read->values(), *change, evaluator_)) continue;
    const Why why{Cause::kChange,
                  changes.table,
                  row.operation,
                  commit.xid,
                  commit.time,
                  read,
                  is_guess(*read, *change),
                  sole_column(*read, *change, *changes.shape)};
    if (!doubts_.raise(*read, commit, why)) store_.doom(*read->entry, why);
  }
  // At once, so that the next row does not meet these entries again.
  store_.sweep();
}

void Matcher::match_whole_tables(const Commit& commit) {
  for (const TableChanges& changes : commit.tables) {
    if (changes.whole) drop_table(commit, changes.table, Operation::kTruncate);
  }
}

void Matcher::apply_notice(const Commit& commit) {
  if (commit.flush) return store_.flush({Cause::kFlush, InvalidOid, Operation::kNone, commit.xid, commit.time});
  if (!commit.tokens.empty()) {
    store_.doom_relying_on(commit.tokens, {Cause::kDdl, InvalidOid, Operation::kNone, commit.xid, commit.time});
    store_.sweep();
    store_.templates().free_idle();
  }
  core::Set<std::string_view> dropped;
  for (protocol::Reader keys(commit.keys); !keys.done();) {
    const std::string_view key = keys.bytes();
    if (dropped.insert(key).second)
      store_.drop(key, {Cause::kInvalidated, InvalidOid, Operation::kNone, commit.xid, commit.time});
  }
}

bool Matcher::catch_up(std::size_t budget) {
  bool changed = false;
  while (Commit* commit = recent_.first_unmatched()) {
    changed |= !commit->tables.empty();
    while (commit->matched < commit->rows_size()) {
      match_row(*commit, commit->row_at(commit->matched));
      pg::bump(counters_.changes);
      pg::call([] { CHECK_FOR_INTERRUPTS(); });
    }
    // One large transaction must not push out all the others.
    if (commit->rows_size() > budget / 4 || !commit->rows_kept()) commit->discard_rows();
    if (recent_.is_open(*commit)) break;
    match_whole_tables(*commit);
    if (commit->has_notice()) apply_notice(*commit);
    maintainer_.on_commit(*commit);
    recent_.finish_matching();
    pg::bump(counters_.commits);
  }
  if (candidates_.capacity() > 4096) candidates_ = Candidates();
  recent_.trim(budget);
  return changed;
}

}  // namespace cachematic::invalidator
