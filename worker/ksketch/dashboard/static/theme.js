// Light or dark: the system's, until the user chooses.

const system = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;

export const theme = () => root.dataset.theme ?? (system.matches ? "dark" : "light");

export function startTheme(onChange) {
  system.addEventListener("change", onChange);
  try {
    if (localStorage.theme) root.dataset.theme = localStorage.theme;
  } catch {
    // The browser allows no storage, so the choice lasts as long as the page.
  }
}

export function toggleTheme() {
  root.dataset.theme = theme() === "dark" ? "light" : "dark";
  try {
    localStorage.theme = root.dataset.theme;
  } catch {
    // As above.
  }
}

const known = new Map();

// A canvas cannot use CSS variables, so this gives a variable's red, green and blue.
export function channels(name) {
  const key = `${theme()} ${name}`;
  if (!known.has(key)) {
    const probe = document.body.appendChild(document.createElement("span"));
    probe.style.color = `var(--${name})`;
    known.set(
      key,
      getComputedStyle(probe)
        .color.match(/[\d.]+/g)
        .slice(0, 3)
        .map(Number),
    );
    probe.remove();
  }
  return known.get(key);
}

export const colour = (name, opacity = 1) => `rgba(${channels(name).join(",")},${opacity})`;
