// Work of our own in a backend, whose failure must not become the user's.
#pragma once

namespace cachematic::capture {

// Runs `body` in a subtransaction. An error, unless it is a cancel, gives false, and does not count as a failed
// statement of the scope.
bool attempt(void (*body)(void*), void* argument);
template <class Body>
bool attempt(Body body) {
  return attempt([](void* self) { (*static_cast<Body*>(self))(); }, &body);
}
bool attempting();

}  // namespace cachematic::capture
