// Runs every *.test.mjs in one process, so that they share one set of servers. Each file also runs alone.
import './values.test.mjs';
import './effects.test.mjs';
import './redis.test.mjs';
import './caching.test.mjs';
import './nesting.test.mjs';
import './programs.test.mjs';
import './writes.test.mjs';
import './flight.test.mjs';
import './local.test.mjs';
import './storm.test.mjs';
import './insight.test.mjs';
import './maintained.test.mjs';
import './python.test.mjs';
import './package.test.mjs';
import './faults.test.mjs';
import './topologies.test.mjs';
