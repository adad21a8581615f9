import { vi } from 'vitest';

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
export const eventually = (assertion, timeout = 8000) => vi.waitFor(assertion, { timeout, interval: 5 });

export function deferred() {
  const handles = {};
  handles.promise = new Promise((resolve, reject) => Object.assign(handles, { resolve, reject }));
  return handles;
}

export const never = () => new Promise(() => {});
