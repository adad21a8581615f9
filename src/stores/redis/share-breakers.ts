import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { SetupError, StoreError } from '../../core/errors.js';
import { Lru } from '../../core/lru.js';
import { checkOptions, checkValue, is, required } from '../../core/options.js';
import { type ErrorListener, report } from '../../core/report.js';
import type { CircuitBreaker } from '../../resilience/breaker/breaker.js';
import { type BreakerRegistry, REGISTRY_RULE, type RegistryWatcher } from '../../resilience/breaker/registry.js';
import { BreakerTable, type Notice } from './breaker-table.js';
import { Connection, DEFAULT_KEY_PREFIX, type RedisClient, type Subscription } from './connection.js';
import { type Instance, SharedCircuit } from './shared-circuit.js';

export interface ShareOptions {
  /**
   * Instances with the same prefix form one fleet.
   * @default 'gatepack:'
   */
  prefix?: string | undefined;
  /**
   * If Redis takes longer to answer, the instance carries on alone.
   * @default 1000
   */
  timeoutMs?: number | undefined;
  /** Hears when the instance loses the fleet. By default that goes to standard error. */
  onError?: ErrorListener | undefined;
}

export interface BreakerSharing {
  /** False while the instance is carrying on alone. */
  readonly online: boolean;
  /** Ends the sharing, and closes the connection that it listened on. It also ends when your client does. */
  close(): Promise<void>;
}

const RETRY_MS = 250;
/** Notices are kept for circuits that this instance has yet to make. */
const MAX_NOTICES = 10_000;

/**
 * Makes a registry's breakers, present and future, open and close together with those of the same names on other
 * instances. It resolves when it has the fleet's state, or has found Redis to be down.
 */
export async function shareBreakers(
  registry: BreakerRegistry,
  redis: RedisClient,
  options: ShareOptions = {},
): Promise<BreakerSharing> {
  checkValue('shareBreakers', 'registry', registry, required(REGISTRY_RULE));
  checkOptions('shareBreakers', options, { prefix: is.text, timeoutMs: is.timeout, onError: is.function });
  if ([...registry.watchers].some((watcher) => watcher instanceof Sharing)) {
    throw new SetupError('invalid_setup', 'shareBreakers: this registry is shared already.');
  }
  const { prefix = DEFAULT_KEY_PREFIX, timeoutMs = 1000 } = options;
  const table = new BreakerTable(new Connection('shareBreakers', redis), prefix, timeoutMs);
  const sharing = new Sharing(registry, table, options.onError);
  await sharing.start(Math.min(timeoutMs, 10_000));
  return {
    get online() {
      return sharing.online;
    },
    close: () => sharing.close(),
  };
}

class Sharing implements Instance, RegistryWatcher {
  readonly id = randomUUID();
  readonly table: BreakerTable;
  online = false;
  readonly #registry: BreakerRegistry;
  readonly #onError: ErrorListener | undefined;
  readonly #subscription: Subscription;
  readonly #circuits = new Map<string, SharedCircuit>();
  readonly #notices = new Lru<string, Notice>(MAX_NOTICES);
  #catchingUp: Promise<void> | undefined;
  #retry: NodeJS.Timeout | undefined;
  #failures = 0;
  #closed = false;
  /** Until then a failure is taken for a client that is still connecting. */
  #patientUntil = Infinity;
  #reported = false;

  constructor(registry: BreakerRegistry, table: BreakerTable, onError: ErrorListener | undefined) {
    this.table = table;
    this.#registry = registry;
    this.#onError = onError;
    this.#subscription = table.subscribe({
      message: this.#message,
      up: () => void this.catchUp(),
      down: this.failed,
      ended: () => void this.close(),
    });
    registry.watchers.add(this);
    for (const breaker of registry.all()) this.added(breaker);
  }

  added(breaker: CircuitBreaker): void {
    const circuit = breaker.circuit;
    const shared = new SharedCircuit(circuit, this);
    const notice = this.#notices.get(breaker.name);
    circuit.fleet = shared;
    this.#circuits.set(breaker.name, shared);
    if (circuit.shared.open || circuit.shared.forced) shared.changed(circuit.shared.forced);
    if (notice !== undefined) shared.receive(notice);
  }

  removed(breaker: CircuitBreaker): void {
    breaker.circuit.fleet = undefined;
    this.#circuits.delete(breaker.name);
  }

  /** Answers and messages come on two connections, so an older notice can follow a newer one. */
  receiveNotice(notice: Notice): void {
    const known = this.#notices.peek(notice.name);
    const newest = known !== undefined && known.revision >= notice.revision ? known : notice;
    this.#notices.set(notice.name, newest);
    this.#circuits.get(notice.name)?.receive(newest);
  }

  readonly failed = (cause: unknown): void => {
    if (this.#closed) return;
    if (this.online || (!this.#reported && performance.now() >= this.#patientUntil)) {
      this.#reported = true;
      report(new StoreError('store_failed', 'Breakers are not shared until Redis is back.', cause), this.#onError);
    }
    this.online = false;
    this.#failures++;
    this.#retry ??= setTimeout(() => {
      this.#retry = undefined;
      if (!this.online) void this.catchUp();
    }, RETRY_MS).unref();
  };

  async start(timeoutMs: number): Promise<void> {
    this.#patientUntil = performance.now() + timeoutMs;
    await this.catchUp();
    while (!this.online && !this.#closed && performance.now() < this.#patientUntil)
      await sleep(20).then(() => this.catchUp());
  }

  catchUp(): Promise<void> {
    this.#catchingUp ??= this.#exchange()
      .catch(this.failed)
      .finally(() => {
        this.#catchingUp = undefined;
      });
    return this.#catchingUp;
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.online = false;
    clearTimeout(this.#retry);
    this.#registry.watchers.delete(this);
    for (const breaker of this.#registry.all()) this.removed(breaker);
    await this.#subscription.close();
  }

  // Listening comes before reading, so that nothing falls between the two.
  async #exchange(): Promise<void> {
    if (this.#closed) return;
    const failures = this.#failures;
    await this.#subscription.confirm();
    this.#notices.clear();
    for (const notice of await this.table.readAll()) this.receiveNotice(notice);
    if (this.#closed || failures !== this.#failures) throw new Error('The connection was lost again.');
    for (const [name, circuit] of this.#circuits) if (this.#notices.peek(name) === undefined) circuit.forgotten();
    this.online = true;
    await Promise.all(Array.from(this.#circuits.values(), (circuit) => circuit.flush()));
  }

  readonly #message = (text: string): void => {
    try {
      const notice: Notice = JSON.parse(text);
      if (typeof notice.name === 'string' && typeof notice.revision === 'number') this.receiveNotice(notice);
    } catch (cause) {
      report(
        new StoreError('store_failed', "A message on the breakers' channel was not understood.", cause),
        this.#onError,
      );
    }
  };
}
