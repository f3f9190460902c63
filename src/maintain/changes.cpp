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

void Maintainer::find_holders(const TableChanges& table, const Change& change) {
  const auto known = tables_.find(table.table);
  if (known == tables_.end()) return;
  std::array<std::optional<std::string_view>, 2> keys;
  const bool usable = known->second.layout == table.shape->layout.signature && parts_.evaluator.attempt([&] {
    List* columns = NIL;
    for (const int column : known->second.columns) columns = lappend_int(columns, column);
    keys = {key_in(change.old_row, columns), key_in(change.new_row, columns)};
  });
  const auto take = [&](Maintained* holder) { touched_.push_back(holder); };
  // The DDL that changed the layout drops the holders.
  if (usable && change.old_row.slot != nullptr && !keys[0]) return holdings_.holders.visit_all(take);
  const auto take_from = [&](std::uint64_t shelf) {
    for (const auto& key : keys) {
      if (key) holdings_.holders.visit(Holdings::hash(shelf, *key), take);
    }
  };
  const bool in_place = keys[0] && keys[0] == keys[1];
  if (in_place) keys[1].reset();
  take_from(table.table);
  for (const Program* program : known->second.linked_by) {
    if (!in_place || !leaves_target_alone(*program, *keys[0], table, change)) take_from(Holdings::shelf(*program));
  }
}

bool Maintainer::leaves_target_alone(const Program& program, std::string_view key, const TableChanges& table,
                                     const Change& change) {
  const Maintained* holder = holdings_.holders.any(Holdings::hash(Holdings::shelf(program), key));
  bool same = false;
  return holder != nullptr && &holder->state->program() == &program &&
         program.tables[1].source.layout == table.shape->layout.signature &&
         parts_.evaluator.attempt([&] { same = holder->state->holds_target_as(key, change.new_row); }) && same;
}

void Maintainer::apply(Maintained& entry, const TableChanges& table, const Change& change, std::uint64_t commit) {
  if (entry.state == nullptr) return fall_behind(entry, commit);
  const pg::Array<Program::Table>& tables = entry.state->program().tables;
  const Program::Table* source =
      std::ranges::find(tables, table.table, [](const Program::Table& at) { return at.source.table; });
  if (source == tables.end()) return;
  Applied applied = Applied::kLost;
  if (source->source.layout == table.shape->layout.signature) {
    with_state(entry, [&] {
      applied = entry.state->apply(static_cast<int>(source - tables.begin()), change, parts_.evaluator);
    });
  }
  if (applied == Applied::kNothing) return;
  if (applied == Applied::kLost) {
    entry.state.reset();
    // So that such changes cannot keep the checker busy with this entry alone.
    entry.not_before = std::max(entry.not_before, protocol::now() + entry.entry->cost_us * protocol::kMicrosecond);
  }
  entry.counts.patches += applied == Applied::kChanged ? 1 : 0;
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
  find_holders(table, change);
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
