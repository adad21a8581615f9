import type { IncomingMessage } from 'node:http';
import type { MaybePromise } from '../core/async.js';
import type { Tenant } from '../core/context.js';
import { type Deadline, Deadlines } from '../core/deadlines.js';
import { ClientGoneError, LimitError } from '../core/errors.js';
import { checkOptions, checkValue, is, required } from '../core/options.js';
import { type Admission, Shedder } from '../resilience/shedding/shedder.js';
import { withAbout } from './about.js';
import type { Binding, Gate, Rejecting, Verdict } from './binding.js';
import { BY_RULE, type By, callerIdReader } from './caller-id.js';
import { orderWatcher, watchForRemaking } from './misuse.js';
import type { Observer } from './observer/observer.js';
import type { Ending, Subscriber } from './observer/phases.js';
import { type ByPlan, byPlanRule, resolvePlans } from './plans.js';
import { compileSkip, SKIP_RULE, type Skip } from './skip.js';
import { observerOf, stateOf } from './state.js';

export interface LoadShedOptions<R, Handler> extends Rejecting<Handler> {
  /**
   * Under overload, requests with a lower number are refused first.
   * @default 0 for every request
   * @example priority: { default: 0, pro: 1 }
   */
  priority?: ByPlan | ((tenant: Tenant | undefined, request: R) => number) | undefined;
  /**
   * What counts as one tenant. Within a priority, the tenant with the most requests waiting is refused first.
   * @default 'company'
   */
  by?: By<R> | undefined;
  /**
   * The longest that a request may wait, as after a burst. Under a lasting overload the wait is far shorter.
   * @default 3000
   */
  maxWaitMs?: number | undefined;
  /** Requests that are never held back, such as health checks. */
  skip?: Skip<R> | undefined;
  /**
   * Names it in metrics and on the status page.
   * @default 'default'
   */
  name?: string | undefined;
}

const PRIORITY_RULE = required(is.number('a number', (value) => !Number.isNaN(value)));

/** A request whose body has not all come after this long is waiting for its client, and not for the service. */
const UPLOAD_MS = 100;

export function loadShedGate<R>(binding: Binding<R>, options: LoadShedOptions<R, unknown>): Gate<R> {
  const rules = {
    priority: is.either(byPlanRule(PRIORITY_RULE), is.function),
    by: BY_RULE,
    maxWaitMs: is.duration,
    skip: SKIP_RULE,
    name: is.text,
    onReject: is.function,
  };
  checkOptions('loadShed', options, rules);
  const priority = resolvePlans('loadShed', 'priority', options.priority) ?? (() => 0);
  const { maxWaitMs = 3000, name = 'default' } = options;
  const shedder = new Shedder(name, maxWaitMs);
  const callerOf = callerIdReader('loadShed', binding, options.by);
  const skips = compileSkip('loadShed', binding, options.skip);
  const needsTenant = typeof options.by === 'string' || typeof options.priority === 'object';
  const watcher = needsTenant ? orderWatcher('loadShed') : undefined;
  const uploads = new Deadlines(UPLOAD_MS);
  const hold = (observer: Observer, admission: Admission) =>
    void observer.subscribe(new Running(shedder, admission, observer.req, uploads));

  function wait(request: R, observer: Observer): MaybePromise<Verdict> {
    const rank = priority(stateOf(observer.req).tenant, request);
    checkValue('loadShed', 'the result of priority', rank, PRIORITY_RULE);
    const caller = callerOf(request);
    if (shedder.refuses(caller, rank)) return overloaded();
    return new Promise((resolve) => {
      const withdraw = shedder.wait(caller, rank, (admission) => {
        if (admission === undefined) return resolve(overloaded());
        if (!observer.isInterrupted) return resolve(hold(observer, admission));
        shedder.end(admission, false);
        resolve(new ClientGoneError());
      });
      observer.subscribe({ closed: () => withdraw() && resolve(new ClientGoneError()) });
    });
  }

  const gate: Gate<R> = (request) => {
    const observer = observerOf(binding.req(request), binding.res(request));
    // A request that waited for a second place while it held one could wait for itself.
    if (observer.has(shedder) || skips?.(request)) return undefined;
    // Nothing would tell us when to give its place back.
    if (observer.res.headersSent) return undefined;
    if (watcher !== undefined && stateOf(observer.req).tenant === undefined) observer.subscribe(watcher);
    const admission = shedder.tryAdmit();
    return admission === undefined ? wait(request, observer) : hold(observer, admission);
  };
  return withAbout(watchForRemaking('loadShed', binding, options, callerOf, gate), {
    name: 'loadShed',
    contract: () => ({ refusals: { 503: ['overloaded'] }, hasOwnBodies: options.onReject !== undefined }),
    needsTenant,
    skip: options.skip,
  });
}

/** A request that holds a place. It gives that back when its answer begins, so an open stream holds none. */
class Running implements Subscriber {
  readonly owner: Shedder;
  readonly #admission: Admission;
  readonly #upload: Deadline | undefined;

  constructor(shedder: Shedder, admission: Admission, req: IncomingMessage, uploads: Deadlines) {
    this.owner = shedder;
    this.#admission = admission;
    if (!req.complete)
      this.#upload = uploads.add(() => req.complete || shedder.end(admission, false), admission.startedAt);
  }

  began(): void {
    this.#end(true);
  }

  decided({ by }: Ending): void {
    this.#end(by !== 'pack' && by !== 'replay');
  }

  /** The time of a request that ran no handler says nothing about the service. */
  #end(isMeasured: boolean): void {
    this.#upload?.cancel();
    this.owner.end(this.#admission, isMeasured);
  }
}

/** Callers that were refused together must not all come back together. */
function overloaded(): LimitError {
  return new LimitError(
    'overloaded',
    'The service is overloaded. Try again shortly.',
    1000 * (1 + Math.floor(Math.random() * 3)),
  );
}
