export interface Claimant {
  /** What it has now. */
  share: number;
  /** What it would put to work. */
  demand: number;
}

interface Portion extends Claimant {
  next: number;
}

/**
 * The shares that claimants should have of `limit`, in their order. The whole limit is always handed out.
 * Moving a share closes backends, so nothing moves while everyone has enough. Otherwise demands are met as evenly as
 * the limit allows, and when there is not even one each, they take turns: `turn` is a number that rises with time.
 */
export function divide(limit: number, claimants: readonly Claimant[], turn: number): number[] {
  const settled =
    claimants.every(({ share, demand }) => share >= Math.max(demand, 1)) &&
    sum(claimants, ({ share }) => share) <= limit;
  const portions = claimants.map(({ share, demand }) => ({ share, demand, next: settled ? share : 0 }));
  const left = (): number => limit - sum(portions, ({ next }) => next);

  const wanting = portions.filter(({ demand }) => demand > 0);
  if (wanting.length > limit) wanting.push(...wanting.splice(0, turn % wanting.length));
  else wanting.sort(losingMostFirst);
  pour(left(), wanting, ({ demand }) => demand);
  pour(left(), portions.toSorted(losingMostFirst), () => limit);
  return portions.map(({ next }) => next);
}

export function sum<Item>(items: Iterable<Item>, count: (item: Item) => number): number {
  let total = 0;
  for (const item of items) total += count(item);
  return total;
}

/** Raises all portions alike, each up to its ceiling. An odd remainder goes to the first. */
function pour(amount: number, portions: Portion[], ceiling: (portion: Portion) => number): void {
  let left = amount;
  while (left > 0) {
    const open = portions.filter((portion) => portion.next < ceiling(portion));
    if (open.length === 0) return;
    const each = Math.max(1, Math.floor(left / open.length));
    for (const portion of open) {
      const added = Math.min(each, ceiling(portion) - portion.next, left);
      portion.next += added;
      left -= added;
    }
  }
}

function losingMostFirst(a: Portion, b: Portion): number {
  return b.share - b.next - (a.share - a.next);
}
