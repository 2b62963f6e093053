"""Sketch images that the DataSketches Java library writes when a test asks."""

import subprocess
from pathlib import Path

from ksketch.broker.java import class_path, find_java

# Version 7 runs only on Java 17, and version 8 only on 21.
DATASKETCHES = "org.apache.datasketches:datasketches-java:6.2.0"


def write_java_images(folder):
    program = Path(__file__).with_name("JavaImages.java")
    command = [find_java(), "-cp", class_path([DATASKETCHES]), program, folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, f"{program.name} did not run. It needs a JDK, not just a JRE.\n{done.stderr}"
    return folder
