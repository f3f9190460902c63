#include "invalidator/desk.hpp"

#include "insight/lister.hpp"

namespace cachematic::invalidator {

namespace {

using protocol::Refusal;

// Entries expire a little early, as "at the latest" includes the way to Redis.
constexpr protocol::Instant kExpiryLead = 3 * protocol::kMillisecond;

}  // namespace

Verdict Desk::admit(Submission& scope, std::uint32_t name) {
  if (maintainer_.has(scope.key)) return {Refusal::kMaintained};
  if (scope.head.expires <= protocol::now()) return {Refusal::kExpired};
  const std::size_t before = core::metered_bytes;
  const Verdict verdict = admission_.judge(scope);
  if (!verdict.admitted()) return verdict;
  admission_.install(scope, name);
  // One entry must not push out all the others.
  if (core::metered_bytes > before + budget_.metered / 2) return {Refusal::kNoRoom};
  expire_and_evict();
  if (store_.graph().find(scope.key) != nullptr) return {};
  return {scope.head.expires <= protocol::now() + kExpiryLead ? Refusal::kExpired : Refusal::kNoRoom};
}

void Desk::drop_refused(std::string_view key) {
  pg::bump(counters_.scopes_refused);
  if (maintainer_.has(key)) return maintainer_.write_again(key);
  store_.drop(key, {Cause::kRefused});
}

void Desk::take_scope(const protocol::Envelope& envelope, protocol::Reader message, bool admitting) {
  Submission scope(message);
  const std::uint32_t name = store_.statistics.name_of(scope.name, scope.key);
  store_.statistics.add_uses(scope.uses, scope.use_numbers);
  store_.count_requests(scope.key, 1);
  const Verdict verdict = admitting ? admit(scope, name) : Verdict{Refusal::kNotRunning};
  channel_.mailbox(envelope.sender).deliver(envelope, {verdict.refusal, verdict.culprit, outbox_.issued()});

  tables_.clear();
  for (const Template* form : scope.forms) tables_.push_back(form->form.table);
  std::ranges::sort(tables_);
  tables_.erase(std::unique(tables_.begin(), tables_.end()), tables_.end());
  store_.statistics.add_scope(name, verdict.refusal, scope.head.duration, tables_, scope.use_numbers);
  if (verdict.admitted()) return pg::bump(counters_.scopes_admitted);
  // Here and not by the backend, which may not have waited for the answer.
  drop_refused(scope.key);
}

void Desk::take_refusal(protocol::Reader message) {
  const auto refusal = message.get<Refusal>();
  const std::string_view key = message.bytes();
  const std::uint32_t name = store_.statistics.name_of(message.bytes(), key);
  core::Vector<std::uint32_t> statements;
  store_.statistics.add_uses(message.bytes(), statements);
  tables_.clear();
  while (!message.done()) tables_.push_back(message.get<Oid>());
  store_.statistics.add_scope(name, refusal, 0, tables_, statements);
  drop_refused(key);
}

void Desk::take_reports(protocol::Reader message) {
  while (!message.done()) {
    const auto report = message.get<protocol::Report>();
    const std::string_view key = message.bytes();
    const std::uint32_t name = store_.statistics.names.number_of(message.bytes());
    core::Entry* entry = store_.graph().find(key);
    store_.statistics.add_report(report, key, name, protocol::Packed<std::uint32_t>(message.bytes()), entry);
    // Its misses came as scopes.
    if (report.hits > 0) store_.count_requests(key, static_cast<double>(report.hits));
    if (entry != nullptr && !entry->maintained && report.bytes > 0)
      store_.set_size(*entry, std::min<std::int64_t>(report.bytes, UINT32_MAX));
  }
}

void Desk::serve_page(const protocol::Envelope& envelope, protocol::Reader message) {
  const auto request = message.get<protocol::PageRequest>();
  pg::Mailbox& mailbox = channel_.mailbox(envelope.sender);
  dsm_segment* segment =
      mailbox.expects(envelope.request) ? pg::call([&] { return dsm_attach(request.segment); }) : nullptr;
  if (segment == nullptr) return;
  // If the backend had given up, the handle could by now be another's.
  if (mailbox.expects(envelope.request) && dsm_segment_map_length(segment) >= sizeof(protocol::Page)) {
    auto& page = *static_cast<protocol::Page*>(dsm_segment_address(segment));
    if (request.listing == protocol::Listing::kMaintained) {
      maintainer_.list(request, page);
    } else {
      insight::list(store_, request, message.rest(), page);
    }
  }
  pg::call([&] { dsm_detach(segment); });
  mailbox.deliver(envelope, {});
}

protocol::Instant Desk::next_expiry() const {
  return store_.graph().next_expiry() - kExpiryLead;
}

bool Desk::has_room() const {
  constexpr std::size_t kSpareEntries = 256;
  return core::metered_bytes + kSpareEntries * 1024 < budget_.metered && !store_.over_quota(kSpareEntries);
}

void Desk::expire_and_evict() {
  core::Graph& graph = store_.graph();
  while (graph.next_to_expire() != nullptr && next_expiry() <= protocol::now()) {
    store_.doom(*graph.next_to_expire(), {Cause::kTtl});
    store_.sweep();
  }
  if (core::metered_bytes > budget_.metered) store_.templates().free_idle();
  while (over_limits() && graph.size() > 0) {
    store_.doom(*graph.lightest(), {Cause::kEvicted});
    store_.sweep();
  }
}

}  // namespace cachematic::invalidator
