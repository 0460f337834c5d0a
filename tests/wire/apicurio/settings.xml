<?xml version="1.0" encoding="UTF-8"?>
<settings>
  <mirrors>
    <!-- Apicurio's POMs list further repositories. Everything is taken from Maven Central. -->
    <mirror>
      <id>central-only</id>
      <mirrorOf>*,!central</mirrorOf>
      <url>file:///dev/null</url>
    </mirror>
  </mirrors>
</settings>
