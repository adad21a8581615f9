import type { IncomingMessage, ServerResponse } from 'node:http';
import { ClientGoneError, type GatepackError, LimitError } from '../../core/errors.js';
import { shouldCharge } from '../charge.js';
import { holdEnd } from '../http/hold-end.js';
import { isFinished, onHead } from '../http/lifecycle.js';
import type { QuotaCharge } from '../state.js';

export interface CostRules {
  readonly name: string;
  charge(status: number): boolean;
}

/** What one request has taken from a quota. It follows the request, and keeps the store in step with what is due. */
export class ReservedCost implements QuotaCharge {
  readonly quota: CostRules;
  readonly name: string;
  readonly #req: IncomingMessage;
  readonly #res: ServerResponse;
  readonly #adjust: (amount: number) => Promise<unknown> | undefined;
  #cost: number;
  #counted: number;
  /** Unknown until there is an answer. */
  #isCharged: boolean | undefined;
  #writing: Promise<unknown> | undefined;

  constructor(
    quota: CostRules,
    req: IncomingMessage,
    res: ServerResponse,
    cost: number,
    adjust: (amount: number) => Promise<unknown> | undefined,
  ) {
    this.quota = quota;
    this.name = quota.name;
    this.#req = req;
    this.#res = res;
    this.#adjust = adjust;
    this.#cost = cost;
    this.#counted = cost;
    onHead(res, (status) => this.#answered(status));
    // A crash just after the answer must find the count right.
    holdEnd(res, () => {
      this.#answered(res.statusCode);
      return this.#writing;
    });
  }

  setCost(cost: number): void {
    this.#cost = cost;
    this.#update();
  }

  giveBack(): void {
    this.#isCharged ??= false;
    this.#update();
  }

  answeredLate(status: number): void {
    this.#isCharged ||= shouldCharge('quota', this.quota.charge, status);
    this.#update();
  }

  /** The handler has not run, so a client that has left pays nothing either. */
  refused(error: GatepackError): void {
    const isUnanswerable = error instanceof ClientGoneError || isFinished(this.#req, this.#res);
    if (isUnanswerable || error instanceof LimitError) this.giveBack();
  }

  #answered(status: number): void {
    if (this.#isCharged !== undefined) return;
    // A client that leaves makes its handler fail, which must be no way to get the work so far for free.
    const hasLeft = isFinished(this.#req, this.#res);
    this.#isCharged = hasLeft || shouldCharge('quota', this.quota.charge, status);
    this.#update();
  }

  #update(): void {
    const amount = (this.#isCharged === false ? 0 : this.#cost) - this.#counted;
    if (amount === 0) return;
    this.#counted += amount;
    this.#writing = this.#adjust(amount);
  }
}
