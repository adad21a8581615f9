import { CallbackError } from '../core/errors.js';
import { checkValue, is, required } from '../core/options.js';
import { report } from '../core/report.js';
import type { RequestState } from './state.js';

const ANSWER_RULE = required(is.boolean);

/** Whether this limiter has counted the request already. */
export function isCharged(state: RequestState, limiter: object): boolean {
  return state.charges?.some((charge) => charge.limiter === limiter) ?? false;
}

/** Notes what a request has cost, and returns the way to give it back. That takes effect once at most. */
export function addCharge(state: RequestState, limiter: object, key: string, refund: () => void): () => void {
  const charge = {
    limiter,
    key,
    settled: false,
    giveBack() {
      if (charge.settled) return;
      charge.settled = true;
      refund();
    },
  };
  state.charges ??= [];
  state.charges.push(charge);
  return charge.giveBack;
}

/** Asks the app's `charge` option about a status. If that fails, the request counts. */
export function shouldCharge(owner: string, charge: (status: number) => boolean, status: number): boolean {
  try {
    const answer = charge(status);
    checkValue(owner, 'the result of charge', answer, ANSWER_RULE);
    return answer;
  } catch (cause) {
    report(new CallbackError(`The ${owner} option charge`, cause));
    return true;
  }
}
