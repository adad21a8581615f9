import fc from 'fast-check';
import { CircuitBreaker } from 'gatepack';
import { expect, test } from 'vitest';
import { fuzz } from '../support/fuzz.js';
import { fakeClock } from '../support/time.js';

/** The breaker as the manual tells it. A call that is not in `live` can change nothing. */
class Model {
  now = 0;

  constructor(options) {
    this.options = options;
    this.enter('closed');
  }

  enter(state, forced = false) {
    Object.assign(this, { state, forced, since: this.now, live: [], results: '' });
  }

  advance(ms) {
    this.now += ms;
    if (this.state === 'open' && !this.forced && this.now - this.since >= this.options.openDurationMs)
      this.enter('half-open');
  }

  acquire() {
    if (this.state === 'open') return undefined;
    if (this.state === 'half-open' && this.live.length === this.options.maxProbes) {
      if (this.now - this.live[0].at < this.options.probeTimeoutMs) return undefined;
      this.live.shift();
    }
    this.live.push({ at: this.now });
    return this.live.at(-1);
  }

  finish(call, outcome) {
    if (!this.live.includes(call)) return;
    this.live = this.live.filter((other) => other !== call);
    if (outcome !== 'ignore') this.record(outcome);
  }

  record(outcome) {
    if (this.state === 'open') return;
    this.results += outcome[0];
    const tolerated = this.state === 'closed' ? this.options.failureThreshold : 1;
    if (!this.forced && this.results.endsWith('f'.repeat(tolerated))) this.enter('open');
    else if (this.state === 'half-open' && this.results.length === this.options.successThreshold) this.enter('closed');
  }

  get counts() {
    const count = (pattern) => this.results.match(pattern)?.join('').length ?? 0;
    return {
      requests: this.results.length,
      totalSuccesses: count(/s/g),
      totalFailures: count(/f/g),
      consecutiveSuccesses: count(/s+$/),
      consecutiveFailures: count(/f+$/),
    };
  }
}

const small = fc.integer({ min: 1, max: 3 });
const time = fc.integer({ min: 1, max: 20 });
const options = fc.record({
  failureThreshold: small,
  successThreshold: small,
  maxProbes: small,
  openDurationMs: time,
  probeTimeoutMs: time,
});
const step = fc.oneof(
  { weight: 10, arbitrary: fc.constant(['acquire']) },
  {
    weight: 10,
    arbitrary: fc.tuple(fc.constant('finish'), fc.constantFrom('success', 'failure', 'ignore'), fc.nat(4)),
  },
  { weight: 6, arbitrary: fc.tuple(fc.constant('advance'), time) },
  { weight: 2, arbitrary: fc.tuple(fc.constant('record'), fc.constantFrom('success', 'failure')) },
  {
    weight: 1,
    arbitrary: fc.tuple(fc.constant('control'), fc.constantFrom('reset', 'reset', 'forceOpen', 'forceClosed')),
  },
);

test('the breaker agrees with a simple model after every step', () => {
  const property = fc.property(options, fc.array(step, { maxLength: 120, size: 'max' }), (chosen, steps) => {
    const clock = fakeClock();
    let heard = 'closed';
    const chain = [];
    const onStateChange = ({ from, to }) => {
      chain.push(from === heard);
      heard = to;
    };
    const breaker = new CircuitBreaker({ ...chosen, clock, onStateChange });
    const model = new Model(chosen);
    const calls = [];
    const actions = {
      acquire() {
        const [permit, call] = [breaker.tryAcquire(), model.acquire()];
        expect(permit === undefined).toBe(call === undefined);
        if (permit) calls.unshift({ permit, call });
      },
      // Calls stay in the list, so some are finished twice, and some after a transition.
      finish(outcome, index) {
        calls[index]?.permit[outcome]();
        model.finish(calls[index]?.call, outcome);
      },
      advance(ms) {
        clock.advance(ms);
        model.advance(ms);
      },
      record(outcome) {
        breaker[outcome === 'success' ? 'recordSuccess' : 'recordFailure']();
        model.record(outcome);
      },
      control(method) {
        breaker[method]();
        model.enter(method === 'forceOpen' ? 'open' : 'closed', method !== 'reset');
      },
    };
    for (const [action, ...args] of steps) {
      actions[action](...args);
      const left = model.state === 'open' ? chosen.openDurationMs - (model.forced ? 0 : model.now - model.since) : 0;
      const actual = [breaker.state, heard, breaker.forced, breaker.counts, breaker.retryAfterMs];
      expect(actual).toEqual([model.state, model.state, model.forced, model.counts, left]);
    }
    expect(chain).not.toContain(false);
  });
  fc.assert(property, fuzz());
});
