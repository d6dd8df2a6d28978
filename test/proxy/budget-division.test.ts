import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { divide, sum } from '../../proxy/capacity/divide.js';
import { type Allotment, type Claim, Division, type ProcessShare } from '../../proxy/capacity/division.js';

const RUNS = { numRuns: Number(process.env.FUZZ_RUNS ?? 500), seed: Number(process.env.FUZZ_SEED ?? 1) };
const claimants = (...pairs: number[][]) => pairs.map(([share, demand]) => ({ share, demand }));
const claimOf = (fields: Partial<Claim>): Claim => ({
  ...{ id: 0, kind: 'server', key: '', limit: 0, used: 0, demand: 0, pinned: 0, idle: 0, starving: false },
  ...{ pids: [], version: 0, closed: false, ...fields },
});

t.test('a budget is divided by need, and stays put while nobody lacks any', async (t) => {
  t.same(divide(80, claimants([0, 0]), 0), [80], 'a lone claimant has it all');
  t.same(divide(80, claimants([70, 2], [10, 10]), 0), [70, 10]);
  t.same(divide(80, claimants([70, 2], [10, 50]), 0), [16, 64]);
  t.same(divide(80, claimants([80, 500], [0, 5]), 0), [75, 5], 'a flood leaves room for a modest demand');
  t.same(divide(81, claimants([40, 500], [41, 500]), 1), [40, 41], 'the odd one does not wander');
  t.same(divide(10, claimants([40, 1], [40, 1]), 0), [5, 5], 'a lowered limit binds');
  const turns = [0, 1, 2].map((turn) => divide(1, claimants([1, 1], [0, 0], [0, 1]), turn).join(''));
  t.same(turns, ['100', '001', '100'], 'with less than one each, those in need take turns');
});

t.test('a permit that is not at work goes to the process where a tenant starves', async (t) => {
  const settle = (...claims: Partial<Claim>[]) => {
    const division = new Division();
    division.share = 6;
    const seats = claims.map(
      (): ProcessShare => ({ claim: claimOf({}), share: 0, held: 0, version: 0, allot: () => {} }),
    );
    for (let round = 0; round < 4; round++) {
      for (const [index, seat] of seats.entries()) {
        const { used = 0, idle = 0 } = claims[index];
        const shed = Math.min(idle, Math.max(0, used - seat.share));
        const claim = { demand: 9, ...claims[index], used: used - shed, idle: idle - shed, version: seat.version };
        division.update(seat, claimOf(claim));
      }
    }
    return seats.map(({ share }) => share);
  };
  t.same(settle({ used: 3 }, { used: 2 }), [3, 3]);
  t.same(settle({ used: 3, starving: true }, { used: 2 }), [4, 2]);
  t.same(settle({ used: 3, starving: true }, { used: 3, idle: 1 }), [4, 2]);
  t.same(settle({ used: 4, starving: true }, { used: 1, starving: true }), [4, 2], 'the one with less goes first');
  t.same(settle({ used: 5, starving: true }, { used: 1 }), [3, 1], 'with none to spare, shares still even out');
});

t.test('processes never hold more than the limit, however late their messages arrive', async (t) => {
  const steps = fc.array(fc.tuple(fc.nat(2), fc.constantFrom('want', 'act', 'report', 'deliver', 'obey'), fc.nat(12)), {
    maxLength: 200,
    size: 'max',
  });
  const check = fc.property(fc.integer({ min: 1, max: 10 }), steps, (limit, script) => {
    const division = new Division();
    division.share = limit;
    const processes = [0, 1, 2].map((id) => {
      const state = claimOf({ id, limit });
      const inbox: Allotment[] = [];
      const seat: ProcessShare = {
        claim: { ...state },
        share: 0,
        held: 0,
        version: 0,
        allot: (next) => inbox.push(next),
      };
      return { state, inbox, seat, outbox: [] as Claim[], share: 0 };
    });
    const play = ([index, action, amount]: (typeof script)[number]) => {
      const one = processes[index];
      if (action === 'want') one.state.demand = amount;
      if (action === 'act') one.state.used = Math.min(one.share, Math.max(one.state.used, one.state.demand));
      if (action === 'report') one.outbox.push({ ...one.state });
      if (action === 'deliver' && one.outbox.length > 0) division.update(one.seat, one.outbox.shift()!);
      if (action === 'obey' && one.inbox.length > 0)
        ({ share: one.share, version: one.state.version } = one.inbox.shift()!);
      assert(sum(processes, ({ state }) => state.used) <= limit);
    };
    script.forEach(play);

    // Once all messages are through, nothing that is wanted lies unused.
    for (let round = 0; round < 8; round++) {
      for (const [index, { inbox, outbox }] of processes.entries()) {
        while (inbox.length > 0) play([index, 'obey', 0]);
        play([index, 'act', 0]);
        play([index, 'report', 0]);
        while (outbox.length > 0) play([index, 'deliver', 0]);
      }
    }
    const wanted = sum(processes, ({ state }) => state.demand);
    const served = sum(processes, ({ state }) => Math.min(state.used, state.demand));
    if (limit >= processes.length) assert.equal(served, Math.min(limit, wanted));
  });
  t.doesNotThrow(() => fc.assert(check, RUNS));
});
