const object = (properties) => ({
  type: 'object',
  properties,
  required: Object.keys(properties),
  additionalProperties: false,
});
const text = { type: 'string', maxLength: 200 };
const item = object({ sku: text, title: text, quantity: { type: 'integer', minimum: 1 }, price: { type: 'number' } });

/** The schema of the order that the load posts. */
export const schema = object({
  customer: object({ name: text, email: text, city: text }),
  note: text,
  items: { type: 'array', items: item },
});
