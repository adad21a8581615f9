import { createHash } from 'node:crypto';
import type { CompanyLookup, UsageRecord, UsageStore } from 'gatepack';
import type Stripe from 'stripe';

/** Instances write their last counts a little after a period ends, and an event cannot be added to. */
const SETTLE_MS = 5 * 60_000;
/** Stripe may forget an identifier after 24 hours, so every try for one period must fall within less than that. */
const WINDOW_MS = 23 * 3_600_000;

export interface Billing {
  stripe: Stripe;
  companies: CompanyLookup;
  usage: UsageStore;
  /** The quota's name. */
  name: string;
  /** The event name of a Stripe meter that sums its values. */
  eventName: string;
}

export interface Outcome {
  record: UsageRecord;
  result: 'sent' | 'already_sent' | 'no_customer' | 'failed';
  error?: unknown;
}

/** Reports each period that has lately closed. Run it every few minutes. One company's failure holds up no other. */
export async function reportUsage(billing: Billing): Promise<Outcome[]> {
  const now = Date.now();
  const records = await billing.usage.list({ name: billing.name, at: new Date(now - WINDOW_MS), until: new Date(now) });
  const outcomes: Outcome[] = [];
  for (const record of records) {
    if (record.used <= 0 || now - record.periodEnd.getTime() < SETTLE_MS) continue;
    try {
      outcomes.push({ record, result: await send(billing, record) });
    } catch (error) {
      outcomes.push({ record, result: 'failed', error });
    }
  }
  return outcomes;
}

async function send({ stripe, companies, eventName }: Billing, record: UsageRecord): Promise<Outcome['result']> {
  const { name, caller, companyId, periodStart, periodEnd, used } = record;
  const customer = companyId && (await companies.getCompany(companyId))?.metadata?.stripe;
  if (typeof customer !== 'string') return 'no_customer';
  // A slow run can outlast the window in which it began.
  if (Date.now() - periodEnd.getTime() > WINDOW_MS) throw new Error('It is too late to report this period safely.');
  // Stripe takes up to 100 characters, and a company's id can be longer.
  const identifier = createHash('sha256')
    .update(JSON.stringify([eventName, name, caller, periodStart, periodEnd]))
    .digest('hex');
  try {
    await stripe.billing.meterEvents.create({
      event_name: eventName,
      identifier,
      // The period's end belongs to the next period.
      timestamp: Math.floor(periodEnd.getTime() / 1000) - 1,
      payload: { stripe_customer_id: customer, value: String(used) },
    });
    return 'sent';
  } catch (error) {
    const isRefusal = error instanceof stripe.errors.StripeError && error.statusCode === 400;
    if (isRefusal && error.message.includes(`already exists with identifier ${identifier}`)) return 'already_sent';
    throw error;
  }
}
