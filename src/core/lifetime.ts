import { noop, onAbort, startTimer } from './async.js';
import { steadyClock } from './clock.js';

/** How long a piece of work may go on. It does an AbortController's job, and makes one only when asked for a signal. */
export class Lifetime {
  /** @internal */
  aborted = false;
  /** @internal */
  reason: unknown;
  /** Whether it was a time limit, and not a caller, that ended the work. @internal */
  timedOut = false;
  /** The time that it was given in all. @internal */
  spanMs = Infinity;
  #deadline = Infinity;
  #timer: NodeJS.Timeout | undefined;
  #callbacks: Set<(reason: unknown) => void> | undefined;
  #controller: AbortController | undefined;
  #unfollow: () => void = noop;

  get remainingMs(): number {
    return this.#deadline - steadyClock.now();
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.aborted) this.#controller.abort(this.reason);
    return this.#controller.signal;
  }

  /** Ends when `source` does. @internal */
  follow(source: AbortSignal | Lifetime | undefined): this {
    if (source === undefined) return this;
    const isLifetime = source instanceof Lifetime;
    const abort = (reason: unknown) =>
      this.abort(reason, isLifetime ? source.timedOut : (reason as Error | undefined)?.name === 'TimeoutError');
    if (isLifetime) this.#deadline = source.#deadline;
    if (source.aborted) abort(source.reason);
    else this.#unfollow = isLifetime ? source.onAbort(abort) : onAbort(source, abort);
    return this;
  }

  /** Ends after `ms`, with the error that `expire` makes. @internal */
  limit(ms: number, expire: () => unknown): this {
    this.spanMs = ms;
    this.#deadline = Math.min(this.#deadline, steadyClock.now() + ms);
    if (ms <= 0) this.abort(expire(), true);
    else if (!this.aborted) this.#timer = startTimer(ms, () => this.abort(expire(), true));
    return this;
  }

  /** @internal */
  liftLimit(): void {
    clearTimeout(this.#timer);
  }

  /** @internal */
  abort(reason: unknown, timedOut = false): void {
    if (this.aborted) return;
    this.aborted = true;
    this.reason = reason;
    this.timedOut = timedOut;
    this.release();
    for (const callback of this.#callbacks ?? []) callback(reason);
    this.#controller?.abort(reason);
  }

  /** The work is over: lets go of the timer and of what was followed. @internal */
  release(): void {
    clearTimeout(this.#timer);
    this.#unfollow();
  }

  /** @internal */
  throwIfAborted(): void {
    if (this.aborted) throw this.reason;
  }

  /** Returns the way to stop listening. @internal */
  onAbort(callback: (reason: unknown) => void): () => void {
    this.#callbacks ??= new Set();
    const callbacks = this.#callbacks.add(callback);
    return () => void callbacks.delete(callback);
  }

  /** Waits for `work`, but no longer than this lasts. @internal */
  race<T>(work: PromiseLike<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.aborted) reject(this.reason);
      Promise.resolve(work).then(resolve, reject).then(this.onAbort(reject));
    });
  }

  /** @internal */
  sleep(ms: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const elapsed = new Promise<void>((resolve) => {
      timer = setTimeout(resolve, Math.ceil(ms));
    });
    return this.race(elapsed).finally(() => clearTimeout(timer));
  }
}
