import { withTimeout } from '../../core/async.js';
import type { Adapter, Listener } from './adapter.js';

/** Listens on a channel through a second connection, which is replaced whenever there is doubt about it. */
export class Subscription {
  readonly #createListener: NonNullable<Adapter['createListener']>;
  readonly #channel: string;
  readonly #onMessage: (text: string) => void;
  /** The connection in use. It is an object from the start, so that `drop` can disown one that is still being made. */
  #current: { listener?: Listener } | undefined;

  constructor(
    createListener: NonNullable<Adapter['createListener']>,
    channel: string,
    onMessage: (text: string) => void,
  ) {
    this.#createListener = createListener;
    this.#channel = channel;
    this.#onMessage = onMessage;
  }

  get isOpen(): boolean {
    return this.#current !== undefined;
  }

  /** Resolves once messages are sure to arrive. */
  async open(timeoutMs: number): Promise<void> {
    const attempt: { listener?: Listener } = {};
    this.#current = attempt;
    const giveUp = () => this.#current === attempt && this.drop();
    const connect = async () => {
      attempt.listener = await this.#createListener(giveUp);
      if (this.#current === attempt) await attempt.listener.subscribe(this.#channel, this.#onMessage);
    };
    try {
      await withTimeout(connect(), timeoutMs, 'Subscribing');
    } catch (error) {
      giveUp();
      throw error;
    }
  }

  drop(): void {
    const listener = this.#current?.listener;
    this.#current = undefined;
    listener?.close();
  }
}
