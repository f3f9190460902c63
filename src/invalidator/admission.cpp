#include "invalidator/admission.hpp"

#include "pg/settings.hpp"

namespace cachematic::invalidator {

namespace {

using protocol::Refusal;

// Other scopes and commits wait meanwhile, so a scope that needs more tests than this is refused.
constexpr std::size_t kMaxTests = 500'000;
// In place of a statement's number: the entry has the same one already, whose reads are still good.
constexpr std::uint32_t kRedundant = UINT32_MAX;

bool names_key(const Commit& commit, std::string_view key) {
  for (protocol::Reader keys(commit.keys); !keys.done();) {
    if (keys.bytes() == key) return true;
  }
  return false;
}

// Tells a read that an entry has already.
class KnownReads {
 public:
  explicit KnownReads(const core::Entry& entry) {
    for (const Read* read = first_read(entry); read != nullptr; read = read->next_of_entry())
      add(*read, read->statement);
  }
  bool add(const Read& read, std::uint32_t statement) {
    return known_.emplace(read.form, read.values(), statement).second;
  }

 private:
  core::Set<std::tuple<const Template*, std::string_view, std::uint32_t>> known_;
};

}  // namespace

// A backend can run ahead of DDL with a cached plan, so notices are tested against the scope's beginning.
Verdict Admission::judge_notices(const Submission& scope) {
  if (recent_.forgot_notice(scope.beginning)) return {Refusal::kTooOld};
  unseen_.clear();
  recent_.unseen(scope.beginning, unseen_);
  if (scope.head.beside_prepared) recent_.prepared(unseen_);
  for (const Commit* commit : unseen_) {
    const auto named = [&](protocol::Token token) { return std::ranges::binary_search(scope.tokens, token); };
    if (commit->flush || std::ranges::any_of(commit->tokens, named) || names_key(*commit, scope.key)) {
      return {Refusal::kOvertakenByDdl, 0, commit->number};
    }
  }
  return {};
}

Verdict Admission::judge_inners(const Submission& scope) {
  for (std::uint32_t n = 0; n < scope.inners.size(); n++) {
    const Submission::Inner& inner = scope.inners[n];
    if (store_.graph().find(inner.key) == nullptr || store_.dropped_after(inner.key, inner.ticket))
      return {Refusal::kInnerGone, n};
  }
  return {};
}

Verdict Admission::judge_rows(const Commit& commit, const core::Map<Oid, core::Vector<const Read*>>& reads) {
  bool concerned = false;
  for (const TableChanges& changes : commit.tables) {
    if (!reads.contains(changes.table)) continue;
    if (changes.whole || changes.shape == nullptr || !commit.rows_kept())
      return {Refusal::kOvertaken, changes.table, commit.number};
    concerned = true;
  }
  for (std::size_t offset = 0; concerned && offset < commit.rows_size();) {
    const RowChange row = commit.row_at(offset);
    const TableChanges& changes = commit.tables[row.table];
    const auto of_table = reads.find(changes.table);
    if (of_table == reads.end()) continue;
    if ((tests_ += of_table->second.size()) > kMaxTests) return {Refusal::kTooOld, changes.table};
    evaluator_.reset();
    std::optional<Change> change;
    const bool usable = evaluator_.attempt([&] { change.emplace(*changes.shape, row); });
    for (const Read* read : of_table->second) {
      if (!usable || read->form->form.layout.signature != changes.shape->layout.signature ||
          read->form->affects(read->values(), *change, evaluator_)) {
        return {Refusal::kOvertaken, changes.table, commit.number};
      }
    }
  }
  return {};
}

// The reads share a snapshot.
Verdict Admission::judge_reads(Reads reads) {
  const Xids snapshot = reads.front().snapshot;
  Oid checked = InvalidOid;
  for (const Submission::PendingRead& pending : reads) {
    const Oid table = pending.read->form->form.table;
    if (table != std::exchange(checked, table) && recent_.forgot(snapshot, table)) return {Refusal::kTooOld, table};
  }
  unseen_.clear();
  recent_.unseen(snapshot, unseen_);
  if (unseen_.empty()) return {};
  if ((tests_ += unseen_.size()) > kMaxTests) return {Refusal::kTooOld};
  core::Map<Oid, core::Vector<const Read*>> by_table;
  for (const Submission::PendingRead& pending : reads)
    by_table[pending.read->form->form.table].push_back(pending.read.get());
  for (const Commit* commit : unseen_) {
    if (const Verdict verdict = judge_rows(*commit, by_table); !verdict.admitted()) return verdict;
  }
  return {};
}

Verdict Admission::judge(Submission& scope) {
  if (!scope.prepare(store_.templates(), evaluator_)) return {Refusal::kOvertakenByDdl};
  for (const Template* form : scope.forms) decoder_.take_rows_of(form->form.table);
  Verdict verdict = judge_inners(scope);
  if (!verdict.admitted() || pg::settings.debug_fault == pg::kSkipAdmission) return verdict;
  verdict = judge_notices(scope);
  tests_ = 0;
  for (Reads rest = scope.reads; verdict.admitted() && !rest.empty();) {
    const auto other =
        std::ranges::find_if(rest, [&](const auto& read) { return !read.snapshot.is(rest.front().snapshot); });
    verdict = judge_reads({rest.begin(), other});
    rest = {other, rest.end()};
  }
  return verdict;
}

// From the scope's numbers to the store's.
core::Map<std::uint32_t, std::uint32_t> Admission::install_statements(core::Entry& entry, const Submission& scope) {
  core::Map<std::uint32_t, std::uint32_t> numbers;
  if (scope.statements.empty()) return numbers;
  using Identity = std::tuple<const core::String*, const core::String*, std::string, std::uint64_t>;
  const auto identity = [](const Statement& of) {
    return Identity(of.context.get(), of.text.get(), of.parameters, of.result);
  };
  core::Set<Identity> known;
  for (const Read* read = first_read(entry); read != nullptr; read = read->next_of_entry()) {
    if (read->statement != 0) known.insert(identity(*store_.statement(read->statement)));
  }
  for (const Submission::PendingStatement& pending : scope.statements) {
    Statement statement{&entry,
                        store_.pool().intern(pending.context),
                        store_.pool().intern(pending.text),
                        core::String(pending.parameters),
                        pending.head.result,
                        pending.head.duration,
                        pending.head.shape};
    numbers[pending.head.number] =
        known.contains(identity(statement)) ? kRedundant : store_.add_statement(std::move(statement));
  }
  return numbers;
}

core::Entry& Admission::install(Submission& scope, std::uint32_t name) {
  core::Graph& graph = store_.graph();
  core::Entry& entry = store_.enter(scope.key, name, scope.head.duration);
  graph.rely_on(entry, scope.tokens);
  graph.expire_by(entry, scope.head.expires);
  for (const Submission::Inner& inner : scope.inners) core::Graph::nest(entry, *graph.find(inner.key));

  const auto numbers = install_statements(entry, scope);
  KnownReads known(entry);
  const bool may_repeat = entry.reads != nullptr || scope.reads.size() > 1;
  for (Submission::PendingRead& pending : scope.reads) {
    const auto number = numbers.find(pending.statement);
    const std::uint32_t statement = number != numbers.end() ? number->second : 0;
    if (statement == kRedundant || (may_repeat && !known.add(*pending.read, statement))) continue;
    if (statement != 0 && store_.statement(statement)->use == 0) store_.statement(statement)->use = pending.read->use;
    store_.attach(entry, std::move(pending.read), statement);
  }
  for (const auto& [own, number] : numbers) {
    if (number != kRedundant) store_.collect(number);
  }
  return entry;
}

void Admission::replace(std::uint32_t statement, Submission& recheck) {
  core::Entry& entry = *store_.statement(statement)->entry;
  store_.graph().rely_on(entry, recheck.tokens);
  store_.detach(statement);
  KnownReads known(entry);
  for (Submission::PendingRead& pending : recheck.reads) {
    pending.read->use = store_.statement(statement)->use;
    if (known.add(*pending.read, statement)) store_.attach(entry, std::move(pending.read), statement);
  }
  store_.collect(statement);
}

}  // namespace cachematic::invalidator
