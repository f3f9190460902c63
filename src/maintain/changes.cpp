// Brings decoded changes to the maintained entries that they concern.
#include "maintain/maintainer.hpp"

extern "C" {
#include <mb/pg_wchar.h>
#include <utils/builtins.h>
}

namespace cachematic::maintain {

using invalidator::Change;
using invalidator::Commit;
using invalidator::TableChanges;

// Its first column is the key, which is its identity and is never toasted. The load finds out what became of it.
void Maintainer::on_declaration(const Commit& commit, const Change& change) {
  for (const invalidator::Row* row : {&change.old_row, &change.new_row}) {
    if (row->slot == nullptr || (row->known != nullptr && !row->known[0])) continue;
    std::string_view key;
    const bool read = parts_.evaluator.attempt([&] {
      const char* local = TextDatumGetCString(row->slot->tts_values[0]);
      key = pg_server_to_any(local, static_cast<int>(strlen(local)), PG_UTF8);
    });
    if (read) declare(key, commit.number);
  }
}

void Maintainer::lose_state(Maintained& entry, std::uint64_t commit) {
  entry.state.reset();
  // So that such changes cannot keep the checker busy with this entry alone.
  entry.not_before = std::max(entry.not_before, protocol::now() + entry.entry->cost_us * protocol::kMicrosecond);
  fall_behind(entry, commit);
}

// False if it failed, and the family's targets are of no further use.
bool Maintainer::change_targets(Family& family, const Change& change, const ChangedKeys& keys, std::uint64_t commit) {
  std::array<const Target*, 2> changed{};
  parts_.evaluator.reset();
  if (!parts_.evaluator.attempt([&] { changed = family.targets.apply(change, keys, commit); })) return false;
  for (const Target* target : changed) {
    if (target == nullptr) continue;
    for (const auto& [holder, links] : target->holders) {
      holder->counts.patches++;
      fall_behind(*holder, commit);
    }
  }
  return true;
}

// Applies the change to the targets of links, and adds to touched_ the entries that hold the row themselves.
void Maintainer::find_holders(const TableChanges& table, const Change& change, std::uint64_t commit) {
  const auto known = tables_.find(table.table);
  // The DDL that changes the layout drops the holders.
  if (known == tables_.end() || known->second.layout != table.shape->layout.signature) return;
  std::optional<ChangedKeys> keys;
  parts_.evaluator.attempt([&] {
    List* columns = NIL;
    for (const int column : known->second.columns) columns = lappend_int(columns, column);
    keys = ChangedKeys::of(change, columns);
  });
  const auto take = [&](const HeldRow* row) { touched_.push_back(&row->owner); };
  if (!keys) holdings_.visit_all(take);
  if (keys && keys->before) holdings_.visit(Holdings::hash(table.table, *keys->before), take);
  if (keys && keys->after && keys->after != keys->before)
    holdings_.visit(Holdings::hash(table.table, *keys->after), take);

  core::Set<Maintained*> lost;
  for (Family* family : known->second.linked_by) {
    if (keys && family->program.tables[1].source.layout == known->second.layout &&
        change_targets(*family, change, *keys, commit))
      continue;
    for (const auto& target : family->targets.all()) {
      for (const auto& [holder, links] : target->holders) lost.insert(holder);
    }
  }
  // Only now, as a family goes with its last state.
  for (Maintained* holder : lost) lose_state(*holder, commit);
}

void Maintainer::apply(Maintained& entry, const TableChanges& table, const Change& change, std::uint64_t commit) {
  if (entry.state == nullptr) return fall_behind(entry, commit);
  const Source& source = entry.state->program().tables[0].source;
  if (source.table != table.table) return;
  Applied applied = Applied::kLost;
  // Each entry may decompress the row's values.
  parts_.evaluator.reset();
  if (source.layout == table.shape->layout.signature)
    with_state(entry, [&] { applied = entry.state->apply(change, parts_.evaluator); });
  if (applied == Applied::kNothing) return;
  if (applied == Applied::kLost) return lose_state(entry, commit);
  entry.counts.patches++;
  fall_behind(entry, commit);
}

void Maintainer::on_change(const Commit& commit, const TableChanges& table, const Change& change,
                           std::span<invalidator::Read* const> candidates) {
  if (table.table == declarations_) on_declaration(commit, change);
  touched_.clear();
  for (const invalidator::Read* read : candidates) {
    if (!read->entry->maintained) continue;
    Maintained* entry = by_key_.at(read->entry->key());
    if (entry->method != Method::kRerun) {
      touched_.push_back(entry);
    } else if (!entry->undrafted && read->form->affects(read->values(), change, parts_.evaluator)) {
      fall_behind(*entry, commit.number);
    }
  }
  find_holders(table, change, commit.number);
  // Each once, or a count would take the change twice.
  std::ranges::sort(touched_);
  touched_.erase(std::unique(touched_.begin(), touched_.end()), touched_.end());
  for (Maintained* entry : touched_) apply(*entry, table, change, commit.number);
}

void Maintainer::on_commit(const Commit& commit) {
  if (by_key_.empty()) return;
  for (const TableChanges& table : commit.tables) {
    if (table.table == expiries_) next_expiry_ = std::min(next_expiry_, expired_at_ + protocol::kSecond / 2);
    if (table.table != declarations_ || !table.whole) continue;
    for (const auto& [key, entry] : by_key_) declare(key, commit.number);
  }
  // DDL may have mended what was broken.
  if (!commit.flush && commit.tokens.empty()) return;
  for (const Maintained* entry : failed_) declare(entry->key, commit.number);
}

}  // namespace cachematic::maintain
