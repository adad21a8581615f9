import express from 'express';
import { issueKey, rotateKey } from 'gatepack';
import { apiKeyAuth } from 'gatepack/express';
import { expect, test } from 'vitest';
import { listen } from '../support/http.js';

/** `open` gives `{ store, set(column, literal), read(column) }`. A case is a column, a SQL literal and the code it earns. */
export function survivesHandEdits(open, cases) {
  test.each(cases)('%s set to %s by hand gives %s, and a rename changes nothing', async (column, literal, code) => {
    const { store, set, read } = await open();
    const { key, record } = await issueKey(store, { name: 'ci', companyId: 'acme' });
    const app = await listen(
      express().use(apiKeyAuth(store, { onError() {} }), (_req, res) => res.json({ code: 'ok' })),
    );
    const verdict = async () => (await app.get('/', { 'x-api-key': key })).json.code;
    await set(column, literal);
    const written = await read(column);
    expect(await verdict()).toBe(code);
    await store.update(record.id, { name: 'renamed' });
    await store.update(record.id, {});
    expect([await verdict(), await read(column)]).toEqual([code, written]);
    expect(
      await rotateKey(store, record.id).then(
        () => 'ok',
        (error) => error.code,
      ),
    ).toBe(code === 'ok' ? 'ok' : 'key_not_rotatable');
  });
}
