<additional>
    <!-- A state has a letter for the side road, and then one for the main road. -->
    <tlLogic id="centre" programID="tried" type="static">
        <phase duration="{{main}}" state="rG"/>
        <phase duration="3" state="ry"/>
        <phase duration="2" state="rr"/>
        <phase duration="{{side}}" state="Gr"/>
        <phase duration="3" state="yr"/>
        <phase duration="2" state="rr"/>
    </tlLogic>
</additional>
