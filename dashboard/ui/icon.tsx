import type { VNode } from 'preact';

const CIRCLE = 'M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z';
const EYE = 'M2 12c2.5-4.5 6-7 10-7s7.5 2.5 10 7c-2.5 4.5-6 7-10 7s-7.5-2.5-10-7zm10-3a3 3 0 1 0 0 6 3 3 0 0 0 0-6z';

const PATHS = {
  home: 'M4 11l8-7 8 7v9h-5v-6H9v6H4z',
  database: 'M5 6c0-4 14-4 14 0s-14 4-14 0v12c0 4 14 4 14 0V6M5 12c0 4 14 4 14 0',
  layers: 'M12 3l9 5-9 5-9-5zM3 12l9 5 9-5M3 16l9 5 9-5',
  deploy: 'M12 15V4M7 9l5-5 5 5M4 15v5h16v-5',
  terminal: 'M3 4h18v16H3zM7 9l3 3-3 3m6 0h4',
  branch:
    'M7 3v13m0 0a2.5 2.5 0 1 0 0 5 2.5 2.5 0 0 0 0-5zM17 4a2.5 2.5 0 1 0 0 5 2.5 2.5 0 0 0 0-5zm0 5c0 5-10 2-10 7',
  key: 'M8 11a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9zm3.5 1.5L20 4m-3 3l3 3',
  plug: 'M9 3v5m6-5v5M6 8h12v4a6 6 0 0 1-12 0zm6 10v3',
  people: 'M9 4a3.5 3.5 0 1 0 0 7 3.5 3.5 0 0 0 0-7zM2 20c0-7 14-7 14 0M16 4.5c3 1 3 5 0 6m3 5c2 1 3 2.5 3 4.5',
  globe: `${CIRCLE}M3 12h18M12 3c-5 5-5 13 0 18 5-5 5-13 0-18`,
  list: 'M9 6h11M9 12h11M9 18h11M4 6h1m-1 6h1m-1 6h1',
  sliders: 'M4 7h9m4 0h3M4 17h3m4 0h9M13 4v6h4V4zM7 14v6h4v-6z',
  book: 'M12 6C10 4 6 4 3 5v14c3-1 7-1 9 1 2-2 6-2 9-1V5c-3-1-7-1-9 1v14',
  theme: `${CIRCLE}v18m0-13h8m-8 4h9m-9 4h8`,
  leave: 'M10 4H4v16h6m0-8h11m-4-4l4 4-4 4',
  menu: 'M4 7h16M4 12h16M4 17h16',
  choose: 'M8 9l4-4 4 4m-8 6l4 4 4-4',
  plus: 'M12 5v14M5 12h14',
  close: 'M6 6l12 12M18 6L6 18',
  check: 'M5 13l4 4L19 7',
  copy: 'M9 9h11v11H9zM5 15H4V4h11v1',
  show: EYE,
  hide: `${EYE}M4 4l16 16`,
  search: 'M11 4a7 7 0 1 0 0 14 7 7 0 0 0 0-14zm5 12l4 4',
  warning: 'M12 4l9.5 16h-19zm0 6v4m0 3v.1',
  info: `${CIRCLE}m0 8v5m0-8v.1`,
  chart: 'M4 4v16h16M9 16v-5m4 5V7m4 9v-3',
  bell: 'M4 17l2-3v-4a6 6 0 0 1 12 0v4l2 3zm6 3h4',
  play: 'M7 5l12 7-12 7z',
  clock: `${CIRCLE}m0 4v5l3 2`,
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }): VNode {
  return (
    <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}

export function Brand(): VNode {
  return (
    <a class="brand" href="/#/">
      <img src="/dashboard/icon.svg" alt="" width="24" height="24" />
      Tenantry
    </a>
  );
}
