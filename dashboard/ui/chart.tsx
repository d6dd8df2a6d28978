import type { VNode } from 'preact';
import { useState } from 'preact/hooks';

export interface ChartPoint {
  when: string;
  value: number | null;
  /** The part of `value` that failed. */
  failed?: number;
  /** What the point reads as. */
  text: string;
}

interface ChartProps {
  title: string;
  /** Shown while no point is chosen. */
  summary: string;
  shape: 'bars' | 'line';
  points: ChartPoint[];
  format(value: number): string;
}

const HEIGHT = 100;

/** The least round number, with a round half, that is not under `value`. */
function roundUp(value: number): number {
  const unit = 10 ** Math.floor(Math.log10(value));
  return ([1, 2, 4, 6, 8].find((step) => step * unit >= value) ?? 10) * unit;
}

/** A point is read by pointing at it, or with the arrow keys through a slider that lies over the plot. */
export function Chart({ title, summary, shape, points, format }: ChartProps): VNode {
  const [chosen, choose] = useState<number>();
  const top = roundUp(Math.max(...points.map(({ value }) => value ?? 0), shape === 'bars' ? 2 : 0.1));
  const y = (value: number): number => HEIGHT * (1 - value / top);
  const bars = (height: (point: ChartPoint) => number | null | undefined): string =>
    points.map((point, x) => `M${x + 0.15} ${HEIGHT}V${y(height(point) ?? 0)}h.7V${HEIGHT}z`).join('');
  // A point with no neighbour is a line of no length, which its round cap makes a dot.
  const line = points.map(({ value }, x) =>
    value === null ? '' : `${typeof points[x - 1]?.value === 'number' ? 'L' : 'M'}${x + 0.5} ${y(value)}h0`,
  );
  const point = points[chosen ?? -1];
  const reading = point && `${point.when}: ${point.text}`;
  const pointAt = ({ offsetX, currentTarget }: PointerEvent): void =>
    choose(Math.floor((offsetX / (currentTarget as Element).clientWidth) * points.length));
  return (
    <figure class="chart">
      <figcaption>
        <h3>{title}</h3>
        <span>{reading ?? summary}</span>
      </figcaption>
      <div class="chart-scale" aria-hidden="true">
        {[top, top / 2, 0].map((value) => (
          <span key={value}>{format(value)}</span>
        ))}
      </div>
      <div class="chart-plot">
        <svg viewBox={`0 0 ${points.length} ${HEIGHT}`} preserveAspectRatio="none" aria-hidden="true">
          <path class="grid" d={[0, HEIGHT / 2, HEIGHT].map((level) => `M0 ${level}H${points.length}`).join('')} />
          {point && <rect class="chosen" x={chosen} width={1} height={HEIGHT} />}
          <path class={shape} d={shape === 'bars' ? bars(({ value }) => value) : line.join('')} />
          <path class="failures" d={bars(({ failed }) => failed)} />
        </svg>
        <input
          type="range"
          aria-label={title}
          aria-valuetext={reading ?? summary}
          max={points.length - 1}
          value={chosen ?? points.length - 1}
          onInput={(event) => choose(event.currentTarget.valueAsNumber)}
          onPointerMove={pointAt}
          onPointerLeave={() => choose(undefined)}
          onBlur={() => choose(undefined)}
        />
      </div>
      <div class="chart-times" aria-hidden="true">
        {[0, points.length >> 1, -1].map((index) => (
          <span key={index}>{points.at(index)?.when}</span>
        ))}
      </div>
    </figure>
  );
}
