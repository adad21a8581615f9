import { byId, element, number, setText } from './dom.js';

export function renderUsage({ usage, more, isWhole }) {
  byId('usage').hidden = usage.length === 0 && isWhole;
  const note = `In the current period, those nearest to their limit first${more > 0 ? `; ${more} more are not shown` : ''}`;
  setText(byId('usage-note'), isWhole ? note : 'Some usage could not be read.');
  byId('usage-rows').replaceChildren(...usage.map(usageRow));
}

// A limit of null is no limit.
function usageRow({ name, companyId, caller, plan, used, limit, periodEnd }) {
  const share = limit === null ? 0 : Math.min(1, used / (limit || 1));
  const who = caller.startsWith('key:') ? `${companyId}, ${caller.split(':').at(-1)}` : (companyId ?? caller);
  const ends = new Date(periodEnd).toLocaleString(undefined, {
    dateStyle: 'medium',
    timeStyle: 'short',
    hourCycle: 'h23',
  });
  const amount =
    limit === null ? `${number.format(used)}, no limit` : `${number.format(used)} of ${number.format(limit)}`;
  const row = element(
    'li',
    '',
    element('b', '', who),
    element('span', 'quiet', `${name}${plan ? ` on the plan ${plan}` : ''}, until ${ends}`),
    element('span', 'amount', amount),
    element('div', 'bar'),
  );
  row.style.setProperty('--share', `${100 * share}%`);
  row.dataset.state = share >= 1 ? 'open' : share >= 0.8 ? 'half-open' : 'closed';
  return row;
}
