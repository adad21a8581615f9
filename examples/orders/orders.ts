import type { CircuitBreaker, KeyStore } from 'gatepack';

export interface Order {
  sku: string;
  quantity: number;
}

export const orderSchema = {
  type: 'object',
  required: ['sku', 'quantity'],
  additionalProperties: false,
  properties: {
    sku: { type: 'string', minLength: 1, maxLength: 64 },
    quantity: { type: 'integer', minimum: 1, maximum: 1000 },
  },
};

/** What the Express app and its Koa twin are both built on. */
export interface Services {
  keys: KeyStore;
  payments: CircuitBreaker;
  placeOrder(companyId: string, order: Order, signal: AbortSignal): Promise<object>;
}

export function orderPlacer(paymentsUrl: string): Services['placeOrder'] {
  return async (companyId, order, signal) => {
    const answer = await fetch(`${paymentsUrl}/charges`, { method: 'POST', body: JSON.stringify(order), signal });
    const charge = (await answer.json()) as { id: string };
    return { companyId, ...order, chargeId: charge.id };
  };
}
