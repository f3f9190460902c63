// A backend's way to its database's invalidator.
#pragma once

#include "pg/channel.hpp"
#include "pg/shared.hpp"

namespace cachematic::capture {

struct Link {
  pg::Database* database;  // null if none is known
  pg::Channel* channel;    // null if no invalidator is up; valid until the next connect()
  dsm_handle handle;

  pg::State state() const { return channel != nullptr ? database->state.load() : pg::State::kStopped; }
  bool alive() const { return channel != nullptr && database->channel == handle; }
};

Link connect();

// Asks for an invalidator, if the database could have one and nobody has asked.
void request_invalidator();

// Why no invalidator can run here, and the fix; nothing if one can.
struct Obstacle {
  pg::State state;
  const char* detail;
  const char* hint;
};
std::optional<Obstacle> obstacle();

using Parts = std::array<std::string_view, 2>;

// Queues a request, and tries until the deadline if the inbox is full. It does not wake the invalidator.
bool post(const Link& link, protocol::Kind kind, const Parts& parts, protocol::Instant deadline);

// The answer to the latest post(), unless the deadline passes or the invalidator ends.
std::optional<pg::Answer> await(const Link& link, protocol::Instant deadline);

// Queues a message that wants no answer, if there is room at once. An urgent one may use the inbox's reserve.
bool post_now(const Link& link, protocol::Kind kind, std::string_view message, bool urgent);

bool sync(protocol::Instant deadline);

}  // namespace cachematic::capture
