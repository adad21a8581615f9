import { performance } from 'node:perf_hooks';

/** A source of time, replaceable in tests. */
export interface Clock {
  /** The time in milliseconds. */
  now(): number;
}

/** For durations: a correction of the system time must not stretch or skip them. */
export const steadyClock: Clock = { now: () => performance.now() };

/** For points in time that others set, such as an expiry. */
export const wallClock: Clock = { now: () => Date.now() };
