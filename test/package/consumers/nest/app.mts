import { deepStrictEqual } from 'node:assert';
import { Controller, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { CircuitBreaker } from 'gatepack';
import { apiKeyAuth, validateInput } from 'gatepack/express';
import { GatepackFilter } from './filter.mjs';

const payments = new CircuitBreaker();

@Controller()
class Orders {
  @Post()
  create() {
    return payments.execute(() => ({ code: 'paid' }));
  }
}

@Module({ controllers: [Orders] })
class App {}

const app = await NestFactory.create(App, { bodyParser: false, logger: ['error'] });
app.useGlobalFilters(new GatepackFilter());
app.use(apiKeyAuth({ findByHash: () => ({ companyId: 'acme' }) }), validateInput());
await app.listen(0, '127.0.0.1');

async function post(body: string, key = 'a key') {
  const headers = { 'x-api-key': key, 'content-type': 'application/json' };
  const response = await fetch(await app.getUrl(), { method: 'POST', body, headers });
  return [response.status, ((await response.json()) as { code: string }).code, response.headers.get('retry-after')];
}

deepStrictEqual(await post('{}'), [201, 'paid', null]);
deepStrictEqual(await post('{}', ''), [401, 'api_key_empty', null]);
deepStrictEqual(await post('{'), [400, 'invalid_json', null]);
payments.forceOpen();
deepStrictEqual(await post('{}'), [503, 'circuit_open', '30']);
await app.close();
