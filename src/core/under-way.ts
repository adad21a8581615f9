import { startTimer } from './async.js';
import { checkOptions, is } from './options.js';

export interface FlushOptions {
  /**
   * How long to wait for the handlers that are still running.
   * @default 10_000
   */
  timeoutMs?: number | undefined;
}

interface Waiter {
  /** The number of the latest piece of work that it waits for. */
  readonly latest: number;
  left: number;
  done(isOver: boolean): void;
}

/** Counts the work that is under way, so that a shutdown can wait for it. */
export class UnderWay {
  readonly #waiters = new Set<Waiter>();
  #latest = 0;
  #count = 0;

  /** Returns the way to say that this work is over, which takes effect once. */
  begin(): () => void {
    const number = ++this.#latest;
    let isOver = false;
    this.#count++;
    return () => {
      if (isOver) return;
      isOver = true;
      this.#count--;
      for (const waiter of this.#waiters) if (number <= waiter.latest && --waiter.left === 0) waiter.done(true);
    };
  }

  /** Says whether all that had begun is over in time. What begins later is not waited for, or a busy server never would be. */
  async wait(options: FlushOptions = {}): Promise<boolean> {
    checkOptions('flush', options, { timeoutMs: is.either(is.timeout, is.oneOf(0)) });
    if (this.#count === 0) return true;
    return new Promise((resolve) => {
      const done = (isOver: boolean) => {
        clearTimeout(timer);
        this.#waiters.delete(waiter);
        resolve(isOver);
      };
      const waiter = { latest: this.#latest, left: this.#count, done };
      const timer = startTimer(options.timeoutMs ?? 10_000, () => done(false));
      this.#waiters.add(waiter);
    });
  }
}
