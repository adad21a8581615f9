import { AsyncResource } from 'node:async_hooks';
import { onTestFinished, vi } from 'vitest';

export { setTimeout as sleep } from 'node:timers/promises';

export function fakeClock(start = 0) {
  let time = start;
  return {
    now: () => time,
    advance(ms) {
      time += ms;
    },
  };
}

/** Retries an assertion until it holds. */
export const eventually = (assertion, timeout = 15_000, interval = 10) => vi.waitFor(assertion, { timeout, interval });

export function deferred() {
  const handles = {};
  handles.promise = new Promise((resolve, reject) => Object.assign(handles, { resolve, reject }));
  return handles;
}

export const never = () => new Promise(() => {});

/** Until the test ends, each timer of exactly `ms` runs after `shorterMs`. It is for a wait that has no option. */
export function shortenTimers(ms, shorterMs) {
  replaceSetTimeout((set, callback, delay, ...args) => set(callback, delay === ms ? shorterMs : delay, ...args));
}

/**
 * A time limit that runs out when the test says so, however slow the machine is. Pass `ms` as the option, wait for what
 * must happen first, and call `expire`.
 */
export function manualTimeout() {
  const ms = 3_600_001;
  const pending = new Map();
  replaceSetTimeout((set, callback, delay, ...args) => {
    const timer = set(callback, delay, ...args);
    // A timer for what is left of the limit counts too.
    if (delay <= ms && delay > ms - 60_000) pending.set(timer, AsyncResource.bind(callback.bind(timer, ...args)));
    return timer;
  });
  const clear = globalThis.clearTimeout;
  replaceGlobal('clearTimeout', (timer) => {
    pending.delete(timer);
    clear(timer);
  });
  const expire = () => {
    for (const [timer, callback] of [...pending]) {
      if (!pending.delete(timer)) continue;
      clear(timer);
      callback();
    }
  };
  return { ms, expire };
}

function replaceSetTimeout(replacement) {
  const set = globalThis.setTimeout;
  replaceGlobal('setTimeout', (...args) => replacement(set, ...args));
}

function replaceGlobal(name, value) {
  const original = globalThis[name];
  globalThis[name] = value;
  onTestFinished(() => {
    globalThis[name] = original;
  });
}
