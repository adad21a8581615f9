import { startTimer } from '../../core/async.js';

/** Notices a body that has stalled. Time in which the reader holds the sender back has a limit of its own. */
export class IdleWatch {
  readonly #onIdle: (ms: number) => void;
  #timer: NodeJS.Timeout | undefined;
  #limitMs: number | undefined;

  constructor(onIdle: (ms: number) => void) {
    this.#onIdle = onIdle;
  }

  /** Starts the wait afresh. */
  allow(ms: number): void {
    if (ms === this.#limitMs) {
      this.#timer?.refresh();
      return;
    }
    this.stop();
    this.#limitMs = ms;
    this.#timer = startTimer(ms, () => this.#onIdle(ms))?.unref();
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
