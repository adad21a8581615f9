import express from 'express';
import { BreakerRegistry, issueKey, MemoryKeyStore } from 'gatepack';
import { adminRoutes } from 'gatepack/express';
import helmet from 'helmet';
import { expect, test } from 'vitest';
import { chromiumPath, launchBrowser } from '../support/browser.js';
import { listen } from '../support/http.js';
import { closing, needing } from '../support/needs.js';
import { eventually, fakeClock } from '../support/time.js';

const HOSTILE = '<img src=x onerror="document.title=1">&name=pay';

needing(chromiumPath, 'apt-get install chromium, or set CHROMIUM_PATH')('the status page in Chromium', () => {
  async function open(options) {
    const [store, clock] = [new MemoryKeyStore(), fakeClock()];
    const registry = new BreakerRegistry({ defaults: { failureThreshold: 2, clock } });
    const app = await listen(express().use(helmet(), adminRoutes({ registry, store, header: 'X-Token' })));
    const { key, record } = await issueKey(store, { name: 'ops', companyId: 'acme', permissions: ['gatepack:admin'] });
    const [pay, hostile] = ['pay', HOSTILE].map((name) => registry.getOrCreate(name));
    const page = await closing(await launchBrowser()).newPage(options);
    const problems = [];
    page.on('pageerror', (error) => problems.push(error));
    page.on('console', (message) => /Security Policy|Trusted/.test(message.text()) && problems.push(message.text()));
    await page.goto(`${app.url}/admin`);
    const unlock = async (text) => {
      await page.getByLabel('A key with').fill(text);
      await page.keyboard.press('Enter');
    };
    const shows = (locator, text) => eventually(async () => expect(await locator.innerText()).toContain(text));
    return { app, page, key, unlock, shows, problems, pay, hostile, clock, revoke: () => store.revoke(record.id) };
  }

  test('it asks for a key, follows a circuit live, and its buttons work', async () => {
    const { page, key, unlock, shows, problems, pay, hostile, clock } = await open();
    await unlock('wrong');
    await shows(page.getByRole('alert'), 'The API key is not known');
    await unlock(key);
    const [first, second] = [0, 1].map((index) => page.locator('.card').nth(index));
    await shows(first.locator('.name'), HOSTILE);
    expect(await page.locator('img').count()).toBe(0);

    pay.recordFailure();
    pay.recordFailure();
    await shows(second, 'Next probe in 30 s');
    clock.advance(9000);
    await shows(second, 'Next probe in 21 s');
    expect(await second.locator('path.failure').getAttribute('d')).toMatch(/^M/);
    await shows(page.locator('#refusals'), 'api_key_unknown');

    await first.getByRole('button', { name: 'Force open' }).click();
    await shows(first, 'forced open');
    await second.getByRole('button', { name: 'Reset' }).click();
    await shows(second, 'Healthy');
    expect([hostile.state, pay.state, problems]).toEqual(['open', 'closed', []]);
  }, 60_000);

  test('the key is kept in memory only, and the page says when it is out of date or the key has gone', async () => {
    const { app, page, key, unlock, shows, revoke } = await open();
    await unlock(key);
    await shows(page.getByRole('status'), '2 circuits, none open');
    expect(
      JSON.stringify([
        await page.content(),
        page.url(),
        await page.context().storageState(),
        await page.evaluate('({ ...sessionStorage })'),
      ]),
    ).not.toContain(key);
    await page.reload();
    expect(await page.locator('#board').isVisible()).toBe(false);

    await unlock(key);
    await shows(page.getByRole('status'), '2 circuits');
    await app.close();
    await shows(page.getByRole('alert'), 'out of date');
    await revoke();
    app.server.listen(app.port, '127.0.0.1');
    await shows(page.getByRole('alert'), 'revoked');
    expect(await page.locator('.card').count()).toBe(0);
  }, 60_000);

  test('it fits a phone, in the dark', async () => {
    const { page, key, unlock, shows } = await open({ viewport: { width: 340, height: 700 }, colorScheme: 'dark' });
    await unlock(key);
    await shows(page.getByRole('status'), '2 circuits');
    expect(
      await page.evaluate('[document.documentElement.scrollWidth, getComputedStyle(document.body).backgroundColor]'),
    ).toEqual([340, 'rgb(14, 17, 22)']);
  }, 60_000);
});
