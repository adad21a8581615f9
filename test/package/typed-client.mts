// A customer's client, whose types come only from the orders example's document.
import { deepStrictEqual, ok } from 'node:assert';
import createClient from 'openapi-fetch';
import type { paths } from './orders.js';

const [baseUrl, key] = process.argv.slice(2);
const client = createClient<paths>({ baseUrl, headers: { 'X-API-Key': key } });

const placed = await client.POST('/orders', {
  params: { header: { 'Idempotency-Key': 'first' } },
  body: { sku: 'tea', quantity: 2 },
});
ok(placed.data, JSON.stringify(placed.error));
const order: { sku: string; quantity: number; chargeId: string } = placed.data;
deepStrictEqual([placed.response.status, order.sku, order.quantity], [201, 'tea', 2]);

const refused = await client.POST('/orders', { body: { sku: 'tea', quantity: 0 } });
ok(refused.error?.code === 'validation_failed', JSON.stringify(refused.error));
const status: number = refused.error.status;
deepStrictEqual([status, refused.error.errors?.length], [422, 1]);

const stranger = await createClient<paths>({ baseUrl }).GET('/me');
deepStrictEqual(stranger.response.status, 401);

/** This is never called. It fails to compile if the types allow everything. */
export async function mistakes() {
  // @ts-expect-error A quantity is a number.
  await client.POST('/orders', { body: { sku: 'tea', quantity: 'two' } });
  // @ts-expect-error The admin routes are not in the document.
  await client.GET('/admin/status');
  const { data, error } = await client.POST('/orders', { body: { sku: 'tea', quantity: 1 } });
  // @ts-expect-error An order has no such field.
  data?.price;
  // @ts-expect-error No guard of this route sends that status.
  return error?.status === 418;
}
