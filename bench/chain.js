import { postOrders } from './support/load.js';
import { contest } from './support/processes.js';

const server = new URL('servers/chain.js', import.meta.url);
const TITLES = {
  201: 'a POST through JWT, a rate limit, a schema and a breaker',
  401: 'the refusal of a token with a wrong signature',
  429: 'the refusal of a caller past its limit',
  503: 'the refusal by an open circuit',
};

for (const [status, title] of Object.entries(TITLES))
  await contest(
    `Express 5: ${title}`,
    server,
    { gatepack: ['gatepack', status], 'five libraries': ['peers', status] },
    postOrders,
  );
