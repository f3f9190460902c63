// Runs an Outbox as the invalidator does, waking only for its descriptor and its deadline, under a test's orders.
// An order is a line of words in hexadecimal, and so is its answer.

#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <iostream>
#include <map>
#include <optional>

#include "redis/lookup.hpp"
#include "redis/names.hpp"
#include "redis/outbox.hpp"
#include "redis/text.hpp"
#include "redis/url.hpp"

namespace {

using namespace cachematic::redis;
using std::to_string;
using std::chrono::milliseconds;
using Words = std::vector<std::string>;

Words decode(std::string_view line) {
  Words words;
  while (!line.empty()) {
    const std::string_view hex = cut(line, ',');
    std::string& word = words.emplace_back(hex.size() / 2, '\0');
    const auto digit = [](char c) { return c <= '9' ? c - '0' : c - 'a' + 10; };
    for (std::size_t i = 0; i < word.size(); ++i)
      word[i] = static_cast<char>(digit(hex[2 * i]) * 16 + digit(hex[2 * i + 1]));
  }
  return words;
}

std::string encode(const Words& words) {
  std::string line;
  for (const std::string& word : words) {
    for (const unsigned char c : word) line += {"0123456789abcdef"[c >> 4], "0123456789abcdef"[c & 15]};
    line += ',';
  }
  return line;
}

int until(Clock::time_point time) {
  return static_cast<int>(std::clamp<long>(std::chrono::ceil<milliseconds>(time - Clock::now()).count(), 0, 60'000));
}

Words describe_url(const std::string& text) {
  if (const auto problem = url_problem(text)) return {*problem};
  const Url url = parse_url(text);
  Words words{url.credentials.user, url.credentials.password, to_string(url.database), url.service};
  for (const Endpoint& endpoint : url.endpoints) words.push_back(endpoint.text());
  return words;
}

// Gives the number of addresses, the error, and whether the answer had to be waited for.
Words look_up(const std::string& host, const std::string& name_servers) {
  const Poller poller;
  Lookup lookup(poller, {host, 6379}, name_servers.c_str());
  const bool waited = !lookup.done();
  while (!lookup.done()) {
    pollfd watched{poller.fd(), POLLIN, 0};
    poll(&watched, 1, until(lookup.deadline()));
    poller.collect();
    lookup.advance();
  }
  return {to_string(lookup.addresses().size()), lookup.error(), to_string(waited)};
}

class Driver {
 public:
  void run() {
    std::string input;
    std::vector<char> buffer(1 << 16);
    for (;;) {
      const Clock::time_point due = outbox_ ? outbox_->next_deadline() : Clock::time_point::max();
      pollfd watched[] = {{STDIN_FILENO, POLLIN, 0}, {outbox_ ? outbox_->fd() : -1, POLLIN, 0}};
      std::exchange(holding_, false) ? poll(watched, 1, -1) : poll(watched, 2, until(std::min(due, next_beat_)));
      if (watched[0].revents != 0) {
        const ssize_t count = read(STDIN_FILENO, buffer.data(), buffer.size());
        if (count <= 0) return;
        input.append(buffer.data(), static_cast<std::size_t>(count));
        if (input.back() == '\n') {
          input.pop_back();
          std::cout << encode(obey(decode(std::exchange(input, "")))) << std::endl;
        }
      }
      if (holding_) continue;
      if (Clock::now() >= next_beat_) {
        outbox_->caught_up(Clock::now());
        next_beat_ = Clock::now() + beat_;
      }
      if (watched[1].revents != 0 || Clock::now() >= due) pump();
    }
  }

 private:
  void pump() {
    outbox_->pump();
    ++pumps_;
    if (problems_.empty() || problems_.back() != outbox_->problem()) problems_.push_back(outbox_->problem());
  }

  Words obey(const Words& order) {
    const std::string& verb = order.at(0);
    const auto number = [&order](std::size_t i) { return leading_number(order.at(i)); };
    if (verb == "url") return describe_url(order.at(1));
    if (verb == "look_up") return look_up(order.at(1), order.at(2));
    if (verb == "problems") return problems_;
    if (verb == "missing") return outbox_->take_missing();
    if (verb == "slot_heartbeats") {
      const Names names(order.at(1), true);
      Words words{names.lease(), names.rival(), names.elder()};
      for (std::size_t i = 0; i < names.slot_heartbeats(); ++i) words.push_back(names.slot_heartbeat(i));
      return words;
    }
    if (verb == "configure") {
      const Owner owner{number(8), static_cast<std::uint32_t>(number(9)), static_cast<std::uint32_t>(number(10)),
                        order.at(11)};
      const Config config{
          order[1], order[2], milliseconds(number(3)), {order[4], order[5], order[6], number(7) != 0}, owner};
      outbox_ ? outbox_->reconfigure(config) : void(outbox_.emplace(config));
    } else if (verb == "send") {
      send(order);
    } else if (verb == "beat") {
      beat_ = milliseconds(number(1));
      next_beat_ = number(1) > 0 ? Clock::now() : Clock::time_point::max();
    } else if (verb == "caught_up") {
      outbox_->caught_up(Clock::now() - milliseconds(number(1)));
    } else if (verb == "step") {  // Sends and pumps once; no other pump comes before the next order.
      send(order);
      pump();
      holding_ = true;
    } else if (verb == "saw_commit") {
      outbox_->saw_commit();
    } else if (verb == "farewell") {
      outbox_->farewell(number(1) != 0, milliseconds(number(2)));
    }
    const Words states{"connecting", "down", "fenced", "flushing", "ready"};
    return {states.at(static_cast<std::size_t>(outbox_->state())),
            outbox_->problem(),
            to_string(outbox_->issued()),
            to_string(outbox_->confirmed()),
            to_string(outbox_->generation()),
            to_string(outbox_->heartbeat_up()),
            to_string(outbox_->memory()),
            to_string(pumps_)};
  }

  void send(const Words& order) {
    for (std::size_t i = 1; i < order.size(); ++i) {
      const std::string& kind = order[i];
      if (kind == "flush") outbox_->flush();
      if (kind == "drop") outbox_->drop(order.at(++i));
      if (kind == "check") outbox_->check(order.at(++i));
      if (kind == "put") {
        outbox_->put(order.at(i + 1), order.at(i + 2));
        i += 2;
      }
    }
  }

  std::optional<Outbox> outbox_;
  milliseconds beat_{};
  Clock::time_point next_beat_ = Clock::time_point::max();
  bool holding_ = false;
  std::uint64_t pumps_ = 0;
  Words problems_;
};

}  // namespace

int main() {
  std::signal(SIGPIPE, SIG_IGN);
  Driver().run();
}
