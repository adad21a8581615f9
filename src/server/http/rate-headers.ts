import type { ServerResponse } from 'node:http';
import { retryAfterSeconds } from '../../core/errors.js';

export type HeaderStyle = 'standard' | 'legacy' | 'both' | false;

export interface Policy {
  readonly name: string;
  readonly limit: number;
  readonly windowMs: number;
}

/** Where a caller stands under a policy. */
export interface Standing {
  /** A whole number. */
  readonly remaining: number;
  /** The time until more is available, which is what the draft's `t` means. */
  readonly waitMs: number;
}

/**
 * Adds one policy to the fields of draft-ietf-httpapi-ratelimit-headers, revision 10, or to the legacy ones.
 * Returns the way to correct its standing, for when the request is given back before the head is sent.
 */
export function writeRateHeaders(
  res: ServerResponse,
  style: HeaderStyle,
  policy: Policy,
  standing: Standing,
): (corrected: Standing) => void {
  let item = '';
  let label = policy.name;
  // The legacy fields hold one policy only, so they show the one with the least left.
  const isShown = () => Number(res.getHeader('X-RateLimit-Remaining') ?? Infinity) >= standing.remaining;
  const writesLegacy = style === 'legacy' || style === 'both';
  if (writesLegacy && !res.headersSent && isShown()) writeLegacy(res, policy, standing);
  if (!res.headersSent && (style === 'standard' || style === 'both')) {
    const window = Math.ceil(policy.windowMs / 1000);
    const amount = Math.floor((policy.limit * window * 1000) / policy.windowMs);
    // Stacked limiters each add an item, and a client pairs the items by name.
    if (label === 'default' && res.hasHeader('RateLimit')) label = `${amount}-per-${window}s`;
    item = itemOf(label, standing);
    addItem(res, 'RateLimit-Policy', `"${label}";q=${amount};w=${window}`);
    addItem(res, 'RateLimit', item);
  }
  return (corrected) => {
    if (res.headersSent) return;
    const shown =
      res.getHeader('X-RateLimit-Limit') === policy.limit &&
      res.getHeader('X-RateLimit-Remaining') === standing.remaining;
    if (writesLegacy && shown) writeLegacy(res, policy, corrected);
    const field = res.getHeader('RateLimit');
    if (item === '' || typeof field !== 'string') return;
    const items = field.split(', ').map((each) => (each === item ? itemOf(label, corrected) : each));
    res.setHeader('RateLimit', items.join(', '));
  };
}

function itemOf(label: string, { remaining, waitMs }: Standing): string {
  return `"${label}";r=${remaining};t=${waitMs > 0 ? retryAfterSeconds(waitMs) : 0}`;
}

function addItem(res: ServerResponse, field: string, item: string): void {
  const earlier = res.getHeader(field);
  res.setHeader(field, earlier === undefined ? item : `${earlier}, ${item}`);
}

function writeLegacy(res: ServerResponse, { limit }: Policy, { remaining, waitMs }: Standing): void {
  res.setHeader('X-RateLimit-Limit', limit);
  res.setHeader('X-RateLimit-Remaining', remaining);
  res.setHeader('X-RateLimit-Reset', Math.ceil((Date.now() + waitMs) / 1000));
}
