// Takes in what a checker loaded. Every commit that its snapshot saw has been decoded by now, so none comes again; and
// those that it did not see are taken from Recent, so none is lost.
#include "maintain/maintainer.hpp"

namespace cachematic::maintain {

namespace {

using invalidator::Change;
using invalidator::Commit;
using invalidator::Submission;
using invalidator::TableChanges;
using invalidator::Xids;
using protocol::Refusal;

// A query is run again after at least this many times its own duration.
constexpr int kRest = 4;

core::Vector<const Commit*> unseen_in_order(const invalidator::Recent& recent, Xids snapshot) {
  core::Vector<const Commit*> commits;
  recent.unseen(snapshot, commits);
  std::ranges::sort(commits, {}, &Commit::number);
  return commits;
}

// Whether all that is against the scope is row changes that it missed, and each of those commits is remembered. There
// may have been too many to test.
bool only_overtaken(const invalidator::Recent& recent, const Submission& scope, Refusal refusal) {
  return (refusal == Refusal::kOvertaken || refusal == Refusal::kTooOld) && !recent.forgot_notice(scope.beginning) &&
         std::ranges::none_of(scope.reads, [&](const Submission::PendingRead& pending) {
           return recent.forgot(pending.snapshot, pending.read->form->form.table);
         });
}

}  // namespace

// The graph's entry, without reads. What a scope had put under the key goes first, with all that depended on it.
core::Entry& Maintainer::enter(Maintained& entry, const Submission& scope) {
  invalidator::Store& store = parts_.store;
  if (entry.entry == nullptr && store.graph().find(entry.key) != nullptr)
    store.drop(entry.key, {invalidator::Cause::kInvalidated});
  const std::string_view key = entry.key;
  const std::size_t colon = key.find(':');
  const std::uint32_t name = colon <= protocol::kMaxNameBytes || key.size() <= protocol::kMaxNameBytes
                                 ? store.statistics.name_of(key.substr(0, colon), key)
                                 : 0;
  entry.entry = &store.enter(key, name, scope.head.duration);
  entry.entry->maintained = true;
  store.set_size(*entry.entry, entry.entry->value_bytes);
  store.detach_all(*entry.entry);
  store.graph().rely_on(*entry.entry, scope.tokens);
  return *entry.entry;
}

void Maintainer::take_value(Maintained& entry, protocol::Reader message, protocol::Instant duration) {
  const std::string_view value = message.bytes();
  Submission scope(message);
  const invalidator::Verdict verdict = parts_.admission.judge(scope);
  // A value that a write overtook is still newer than the last, and under steady writes no other would ever come.
  if (!verdict.admitted() && !only_overtaken(parts_.recent, scope, verdict.refusal)) return;
  core::Entry& node = enter(entry, scope);
  for (Submission::PendingRead& pending : scope.reads) parts_.store.attach(node, std::move(pending.read), 0);
  const protocol::Instant now = protocol::now();
  entry.method = Method::kRerun;
  entry.run_as_it_is = false;
  entry.tries = 0;
  entry.draft = {core::String(value), 0};
  entry.undrafted.reset();
  entry.not_before = now + kRest * duration;
  if (verdict.admitted()) return;
  // Which commit came first is not known, so take the first that any of its snapshots missed.
  const auto missed = unseen_in_order(parts_.recent, scope.beginning);
  entry.undrafted = {missed.empty() ? verdict.commit : missed.front()->number, now - duration};
}

std::shared_ptr<Family> Maintainer::family_for(std::string_view recipe) {
  if (const auto found = families_.find(recipe); found != families_.end()) return found->second.lock();
  std::shared_ptr<Family> family;
  parts_.evaluator.survive([&] {
    family.reset(new Family(recipe), [this](Family* unused) {
      families_.erase(std::string_view(unused->program.encoded));
      if (const auto target = tables_.find(unused->program.tables.back().source.table); target != tables_.end())
        target->second.linked_by.erase(unused);
      delete unused;
    });
    families_.emplace(family->program.encoded, family);
  });
  return family;
}

void Maintainer::watch(Family& family) {
  for (const Program::Table& table : family.program.tables) {
    parts_.decoder.take_rows_of(table.source.table);
    if (table.source.key == NIL) continue;
    HeldTable& held = tables_[table.source.table];
    held.layout = table.source.layout;
    held.columns.clear();
    for (int n = 0; n < list_length(table.source.key); n++) held.columns.push_back(list_nth_int(table.source.key, n));
    if (&table != family.program.tables.begin()) held.linked_by.insert(&family);
  }
}

// Applies the source's changes that the snapshot missed. False if they are not all at hand, or `apply` gives false.
template <class Apply>
bool Maintainer::replay(const Source& source, Xids snapshot, Apply apply) {
  if (parts_.recent.forgot(snapshot, source.table)) return false;
  for (const Commit* commit : unseen_in_order(parts_.recent, snapshot)) {
    for (const TableChanges& changes : commit->tables) {
      if (changes.table == source.table && (changes.whole || changes.shape == nullptr || !commit->rows_kept() ||
                                            changes.shape->layout.signature != source.layout))
        return false;
    }
    for (std::size_t offset = 0; offset < commit->rows_size();) {
      const invalidator::RowChange row = commit->row_at(offset);
      const TableChanges& changes = commit->tables[row.table];
      if (changes.table != source.table) continue;
      parts_.evaluator.reset();
      std::optional<Change> change;
      if (!parts_.evaluator.attempt([&] { change.emplace(*changes.shape, row); }) ||
          !apply(changes, *change, commit->number))
        return false;
    }
  }
  return true;
}

// If they cannot be brought up to date, the state is lost.
void Maintainer::add_targets(Maintained& entry, Xids snapshot, std::string_view links, std::string_view rows) {
  Family& family = entry.state->family();
  const Source& source = family.program.tables[1].source;
  Targets loaded(family.program);
  const auto apply_to_loaded = [&](const TableChanges&, const Change& change, std::uint64_t commit) {
    std::optional<ChangedKeys> keys;
    return parts_.evaluator.attempt([&] {
      keys = ChangedKeys::of(change, source.key);
      if (keys) loaded.apply(change, *keys, commit);
    }) && keys;
  };
  if (!parts_.evaluator.attempt([&] { loaded.load(links, rows); }) || !replay(source, snapshot, apply_to_loaded))
    return entry.state.reset();
  family.targets.adopt(loaded);
}

void Maintainer::take_rows(Maintained& entry, protocol::Reader message) {
  const auto head = message.get<RowsHead>();
  const Xids snapshot(message.bytes());
  std::array<std::string_view, 6> fields;
  for (std::string_view& field : fields) field = message.bytes();
  const auto& [recipe, form_text, arguments, rows, targets, totals] = fields;
  Submission scope(message);
  if (!parts_.admission.judge(scope).admitted()) return;

  invalidator::Templates& templates = parts_.store.templates();
  const std::shared_ptr<Family> family = family_for(recipe);
  invalidator::Template* form = family != nullptr ? templates.acquire(form_text, parts_.evaluator) : nullptr;
  entry.run_as_it_is = form == nullptr;
  if (form == nullptr) return;
  // A change to a row that is held finds the entry by that. With totals alone, any old row that is unknown may matter.
  core::Vector<char> values(arguments.begin(), arguments.end());
  values.push_back(static_cast<char>(totals.empty() ? pg::Returned::kListed : pg::Returned::kUnknown));
  parts_.store.attach(enter(entry, scope),
                      invalidator::Table::make(*form, {values.data(), values.size()}, parts_.evaluator), 0);
  templates.release(*form);
  watch(*family);

  entry.method = family->program.recipe.method;
  entry.state = std::make_unique<State>(family, holdings_, entry, head.limit);
  const auto apply_to_entry = [&](const TableChanges& table, const Change& change, std::uint64_t commit) {
    apply(entry, table, change, commit);
    return entry.state != nullptr;
  };
  if (!with_state(entry, [&, held = rows, sums = totals] { entry.state->load(held, head.complete, sums); }) ||
      !replay(family->program.tables[0].source, snapshot, apply_to_entry)) {
    entry.state.reset();
  } else if (entry.method == Method::kLink) {
    add_targets(entry, snapshot, rows, targets);
  }
}

void Maintainer::take_targets(Maintained& entry, protocol::Reader message) {
  const Xids snapshot(message.bytes());
  const std::string_view targets = message.bytes();
  if (entry.state != nullptr) add_targets(entry, snapshot, entry.fetching, targets);
}

void Maintainer::conclude(protocol::Reader message) {
  const auto loaded = message.get<Loaded>();
  const auto found = by_key_.find(message.bytes());
  parts_.checker.heard_from();
  if (loaded.outcome == Outcome::kExpired) {
    // A commit since may have asked for another look.
    const auto next = message.get<protocol::Instant>();
    next_expiry_ = next_expiry_ <= expired_at_ + protocol::kSecond ? std::min(next_expiry_, next) : next;
  }
  if (found == by_key_.end() || found->second->job != loaded.job) return;
  Maintained& entry = *found->second;
  const bool fetch = entry.state != nullptr;
  entry.job = 0;
  schedule(entry, 0);
  parts_.evaluator.reset();
  (fetch ? entry.counts.fetches : entry.counts.queries)++;
  if (loaded.outcome == Outcome::kRows || loaded.outcome == Outcome::kFetched) entry.tries++;
  switch (loaded.outcome) {
    case Outcome::kGone:
      return remove(entry);
    case Outcome::kFailed:
      return fetch ? entry.state.reset() : fail(entry, message.bytes());
    case Outcome::kValue:
      return take_value(entry, message, loaded.duration);
    case Outcome::kRows:
      return take_rows(entry, message);
    case Outcome::kFetched:
      return take_targets(entry, message);
    case Outcome::kExpired:
      return;
  }
}

}  // namespace cachematic::maintain
